import { type DirectoryHeat, sumOfRates } from '../../../core/cluster/heat.ts';
import type { Rates, ShardHeat } from '../../../core/cluster/report.ts';
import type { Table } from '../../../core/cluster/table.ts';
import { displayName } from '../../../core/display.ts';
import { ROOT_DIRECTORY } from '../../../core/filesystem/placement.ts';
import { MAX_SHARDS, type Shard } from '../../../core/filesystem/shards.ts';
import {
  type DescribedDirectory,
  MAX_MOVED_ENTRIES,
} from '../../../core/protocol/placement-operations.ts';
import type { BalancerSpec } from '../../api/balancing.ts';
import { least } from '../least.ts';
import type { PlanEvent } from '../observation.ts';
import { Spread, widthOf } from '../placement/spread.ts';
import type { Pressure } from './load-shares.ts';
import { SWAMPED_RATE } from './queues.ts';

const MAX_CHANGES = 16;
const NEARLY_DUE = 0.9;
const MAX_SHOWN_PATH_BYTES = 256;
/**
 * Writes to a few names cannot be spread by any split, so this many shards for each member end the
 * attempt.
 */
const MAX_HOT_SHARDS_PER_MEMBER = 4;
/**
 * Two directories are worth parting if each causes this much of the load that one member should
 * have.
 */
const BUSY_PART = 0.2;

/** The metadata tier as the balancer sees it at one moment. */
export interface Scene {
  spec: BalancerSpec;
  table: Table;
  heats: DirectoryHeat[];
  pressure: Pressure;
  /** Of the whole tier, as last reported. */
  requestsPerSecond: number;
}

export interface CountedDirectory extends DescribedDirectory {
  /** The entries of the shards that were counted, by their start. */
  counts: Map<number, number>;
  /** It was split or moved within the cooldown, or may have been. */
  cooling: boolean;
}

export interface ShardChange {
  shard: Shard;
  action: 'split' | 'merge' | 'move';
  to?: number;
  event: PlanEvent;
}

type Rule = (directory: CountedDirectory, scene: Scene, spread: Spread) => ShardChange[];

/**
 * A rate that has lasted for some seconds and is not over: the lower of the two shortest windows.
 */
const sustained = (rates: Rates): number => Math.min(rates[0], rates[1]);

const entryWrites = (heat: DirectoryHeat | undefined): Rates =>
  sumOfRates(heat?.shards.flatMap(({ shard, writes }) => (shard === null ? [] : [writes])) ?? []);

function change(
  { path }: CountedDirectory,
  made: Omit<ShardChange, 'event'>,
  reason: string,
  why: string,
  figures: Record<string, number>,
): ShardChange {
  const shown = displayName(path.subarray(0, MAX_SHOWN_PATH_BYTES));
  const action = { split: 'half of it goes', move: 'it goes', merge: 'it joins the one before' }[
    made.action
  ];
  const where = made.to === undefined ? '' : ` to slot ${made.to}`;
  const message = `${shown}, shard ${made.shard.start} in slot ${made.shard.slot}: ${why}, so ${action}${where}`;
  return { ...made, event: { type: 'Normal', reason, message, figures } };
}

function slotFor(
  { pressure }: Scene,
  spread: Spread,
  shard: Shard,
  width: number,
  member?: string,
): number {
  const from = spread.primaryOf(shard.slot);
  const to = member ?? (spread.bestFor(width, from, (id) => pressure.ratioOf(id)) as string);
  return spread.place(width, from, to, (slot) => Math.round(pressure.slotLoads.get(slot) ?? 0));
}

export function pinOf(table: Table, { id, ancestors }: DescribedDirectory) {
  return [id, ...ancestors].flatMap(
    (above) => table.pins?.find(({ directory }) => directory === above) ?? [],
  )[0];
}

const followPin: Rule = (directory, scene, spread) => {
  const pin = pinOf(scene.table, directory);
  const strays = directory.shards.filter(({ slot }) => pin && !pin.slots.includes(slot));
  return strays.slice(0, MAX_CHANGES).map((shard) => {
    const entries = directory.counts.get(shard.start) ?? 0;
    const action = entries > MAX_MOVED_ENTRIES ? 'split' : 'move';
    const to = slotFor(scene, spread, shard, widthOf(shard) / (action === 'split' ? 2 : 1));
    return change(
      directory,
      { shard, action, to },
      'DirectoryPinned',
      `it is pinned to ${pin?.pool}`,
      { entries },
    );
  });
};

/**
 * Shards grow alike, and each split holds up the directory's writers, so those nearly as large as
 * the largest go along.
 */
function dueForSplit<T>(shards: T[], entriesOf: (shard: T) => number, { spec }: Scene): T[] {
  const { maxEntries } = spec.shards;
  const most = Math.max(...shards.map(entriesOf));
  const bound = most > maxEntries ? Math.min(maxEntries, NEARLY_DUE * most) : maxEntries;
  return shards.filter((shard) => entriesOf(shard) > bound);
}

const splitLarge: Rule = (directory, scene, spread) => {
  const entriesOf = ({ start }: Shard): number => directory.counts.get(start) ?? 0;
  const large = dueForSplit(directory.shards, entriesOf, scene);
  return large
    .slice(0, Math.min(MAX_CHANGES, MAX_SHARDS - directory.shards.length))
    .map((shard) => {
      const entries = entriesOf(shard);
      const to = slotFor(scene, spread, shard, widthOf(shard) / 2);
      return change(
        directory,
        { shard, action: 'split', to },
        'SplitBySize',
        `it has ${entries} entries`,
        { entries },
      );
    });
};

/** A directory that is a small part of a member's load is the business of slot moves. */
function writeLimit({ spec, requestsPerSecond, pressure }: Scene): number {
  return Math.max(
    spec.shards.writesPerSecond * (pressure.queues.swamped.size > 0 ? SWAMPED_RATE : 1),
    requestsPerSecond / pressure.members.length / 2,
  );
}

/** Judged by the ranges, since the rates of the shards themselves lag behind a split. */
const splitWritten: Rule = (directory, scene, spread) => {
  const writes = sustained(
    entryWrites(scene.heats.find((heat) => heat.directory === directory.id)),
  );
  const from = least(spread.members, (id) => [-spread.ratioOf(id)]) as string;
  const isEven = spread.ratioOf(from) <= 1 + scene.spec.tolerancePercent / 100;
  const isCut = directory.shards.length >= MAX_HOT_SHARDS_PER_MEMBER * spread.members.length;
  if (writes <= writeLimit(scene) || isEven || isCut) return [];
  const own = directory.shards.filter(({ slot }) => spread.primaryOf(slot) === from);
  const shard = least(own, (candidate) => {
    const half = widthOf(candidate) / 2;
    const to = spread.bestFor(half, from, () => 0) as string;
    // If every half is too wide to give away, the narrowest is halved where it is.
    return to === from
      ? [1, half]
      : [0, Math.max(spread.ratioOf(from, -half), spread.ratioOf(to, half))];
  });
  if (!shard) return [];
  const writesPerSecond = Math.round(writes);
  const to = slotFor(scene, spread, shard, widthOf(shard) / 2);
  const why = `the directory gets ${writesPerSecond} writes/s`;
  return [
    change(directory, { shard, action: 'split', to }, 'SplitByWrites', why, { writesPerSecond }),
  ];
};

/**
 * In each slot that is too busy for any one member, the second most written shard. Only writes
 * count: files keep their attributes where they were created, so reading those would go on loading
 * the old slot.
 */
function crowdedShards({ spec, table, heats, pressure }: Scene): ShardHeat[] {
  const overloaded = pressure.overloaded(1 + spec.tolerancePercent / 100);
  const shards = heats.flatMap((heat) => heat.shards).filter(({ shard }) => shard !== null);
  return [...pressure.slotLoads].flatMap(([slot, load]) => {
    const primary = table.slots[slot]?.primary as string;
    if (!overloaded.includes(primary) || load <= pressure.shareOf(primary)) return [];
    const busy = shards
      .filter(
        (heat) =>
          heat.slot === slot && sustained(heat.writes) > BUSY_PART * pressure.shareOf(primary),
      )
      .sort((left, right) => right.writes[1] - left.writes[1]);
    const isFixed = (heat: ShardHeat): boolean =>
      heat.directory === ROOT_DIRECTORY && heat.shard === 0;
    return [...busy.filter(isFixed), ...busy.filter((heat) => !isFixed(heat))].slice(1, 2);
  });
}

const separate: Rule = (directory, scene, spread) => {
  const { pressure } = scene;
  const heat = directory.cooling
    ? undefined
    : crowdedShards(scene).find((each) => each.directory === directory.id);
  const shard = directory.shards.find(
    ({ start, slot }) => start === heat?.shard && slot === heat.slot,
  );
  if (!heat || !shard) return [];
  const writesPerSecond = Math.round(sustained(heat.writes));
  const member = least(spread.members, (id) => [pressure.ratioOf(id, writesPerSecond)]) as string;
  if (pressure.ratioOf(member, writesPerSecond) >= pressure.ratioOf(spread.primaryOf(shard.slot)))
    return [];
  const slotRequestsPerSecond = Math.round(pressure.slotLoads.get(shard.slot) ?? 0);
  const why = `its ${writesPerSecond} writes/s share a slot of ${slotRequestsPerSecond} requests/s with another busy shard`;
  const made = {
    shard,
    action: 'move',
    to: slotFor(scene, spread, shard, widthOf(shard), member),
  } as const;
  return [
    change(directory, made, 'DirectorySeparated', why, { writesPerSecond, slotRequestsPerSecond }),
  ];
};

const mergeSmall: Rule = (directory, { spec, heats }) => {
  const writes = Math.max(...entryWrites(heats.find((heat) => heat.directory === directory.id)));
  if (directory.cooling || writes > spec.shards.writesPerSecond / 4) return [];
  const changes: ShardChange[] = [];
  const entriesOf = (at: number): number =>
    directory.counts.get(directory.shards[at]?.start ?? -1) ?? Infinity;
  for (let at = 1; at < directory.shards.length && changes.length < MAX_CHANGES; at++) {
    const entries = entriesOf(at - 1) + entriesOf(at);
    if (entries > Math.min(spec.shards.maxEntries / 4, MAX_MOVED_ENTRIES)) continue;
    const made = { shard: directory.shards[at] as Shard, action: 'merge' } as const;
    // Skip the next shard, which would merge into the one that this merge removes.
    at++;
    changes.push(
      change(directory, made, 'ShardsMerged', `it and its neighbour have ${entries} entries`, {
        entries,
      }),
    );
  }
  return changes;
};

/**
 * The directories that the servers' reports give a reason to look at, with the shards that need
 * counting.
 */
export function suspectsIn(scene: Scene): Map<number, number[]> {
  const suspects = new Map(
    crowdedShards(scene).map(({ directory }) => [directory, [] as number[]]),
  );
  for (const heat of scene.heats) {
    const large = dueForSplit(heat.shards, ({ entries }) => entries ?? 0, scene).flatMap(
      ({ shard }) => shard ?? [],
    );
    if (large.length > 0 || sustained(entryWrites(heat)) > writeLimit(scene))
      suspects.set(heat.directory, large);
  }
  return suspects;
}

/**
 * What to change in one directory next. No two changes touch the same shard. A pin is the user's
 * explicit choice, so it is followed even while the balancer is paused.
 */
export function planShards(directory: CountedDirectory, scene: Scene): ShardChange[] {
  const spread = new Spread(
    scene.table,
    directory.id,
    directory.shards,
    pinOf(scene.table, directory)?.slots,
  );
  if (spread.members.length === 0) return [];
  const rules =
    scene.spec.mode === 'Paused'
      ? [followPin]
      : [followPin, splitLarge, separate, splitWritten, mergeSmall];
  for (const rule of rules) {
    const changes = rule(directory, scene, spread);
    if (changes.length > 0) return changes;
  }
  return [];
}
