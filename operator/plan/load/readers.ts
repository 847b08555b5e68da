import { type DirectoryHeat, directoryHeats } from '../../../core/cluster/heat.ts';
import type { Rates } from '../../../core/cluster/report.ts';
import type { Member, Table } from '../../../core/cluster/table.ts';
import type { BalancerSpec } from '../../api/balancing.ts';
import { countOf, listOf } from '../findings.ts';
import { least } from '../least.ts';
import type { NextTable } from '../placement/next-table.ts';
import { isWithinCooldown } from '../placement/round.ts';
import { add, sum } from '../totals.ts';

type Readers = NonNullable<Table['readers']>;

const MAX_DIRECTORIES = 256;
/**
 * With fewer reads than this for each write, a reader's cache is recalled before it has paid off.
 */
const MIN_READS_PER_WRITE = 10;
/**
 * A reader passes a scan on to the primary, which only adds a hop. Each reader sees fewer repeats
 * than one server did.
 */
const MIN_REPEATED_PART = { toAdd: 0.25, toKeep: 0.02 };
/**
 * Which of two such parts of a directory is read more changes by chance, and must not replace a
 * reader each time.
 */
const NEARLY_AS_BUSY = 0.75;
/**
 * The busiest reader may get this much of the reads that the busiest primary would have without
 * readers.
 */
const MAX_READER_PART = { toAdd: 0.8, toKeep: 0.95 };

interface Demand {
  directory: number;
  /** The member that leads the most read part of the directory or one like it. */
  primary: string;
  /** From 0 to 1, by member: how much of the reads are for the shards that it leads. */
  parts: Map<string, number>;
  reads: Rates;
  writes: number;
  repeatedPart: number;
  pool: string | undefined;
}

interface Bounds {
  /** Those that would be the readers, in order. The `present` ones come first. */
  candidates: string[];
  present: number;
  /** The reads per second that one member may have of the directory. */
  limit: number;
  /** The recalls per second that are left. */
  budget: number;
}

function demandOf(
  next: NextTable,
  { directory, shards, reads, writes }: DirectoryHeat,
  present: string[],
): Demand {
  const heatOf = (rates: Rates): number => rates[0] + rates[1];
  const parts = new Map<string, number>();
  for (const shard of shards)
    add(parts, next.layout.at(shard.slot).primary, heatOf(shard.reads) / heatOf(reads) || 0);
  const highest = Math.max(...parts.values());
  const alike = [...parts].filter(([, part]) => part >= NEARLY_AS_BUSY * highest);
  const primary = least(alike, ([id, part]) => [
    Number(present.includes(id)),
    -part,
  ])?.[0] as string;
  // A pool also leads unpinned directories in its pinned slots. Keeping their readers there too
  // costs little.
  const pools = new Set(shards.map(({ slot }) => next.pinnedTo.get(slot)));
  const pool = pools.size === 1 ? [...pools][0] : undefined;
  const repeatedPart = sum(shards.map((shard) => shard.reads[1] * shard.repeatedPart)) / reads[1];
  return {
    directory,
    primary,
    parts,
    reads,
    repeatedPart,
    writes: Math.max(writes[0], writes[1]),
    pool,
  };
}

/**
 * Readers are added by the rate over the shortest window, and removed only at half that rate over a
 * longer one, so that they do not flap.
 */
function wantedCount(demand: Demand, { candidates, present, limit, budget }: Bounds): number {
  const { reads, writes, repeatedPart, parts } = demand;
  const busiestPart = Math.max(...parts.values());
  const lasting = Math.max(reads[0], reads[1]);
  const affordable = (count: number, slack: number): number =>
    lasting * slack < writes * MIN_READS_PER_WRITE
      ? 0
      : Math.min(candidates.length, count, Math.floor((budget * slack + 1) / writes));
  // A reader takes its turn for every shard, and the primary's turn too for those that it leads.
  const readerPart = (count: number): number =>
    (1 + Math.max(0, ...candidates.slice(0, count).map((id) => parts.get(id) ?? 0))) / (count + 1);
  const useful = (count: number, aim: 'toAdd' | 'toKeep'): number =>
    count > 0 &&
    repeatedPart >= MIN_REPEATED_PART[aim] &&
    readerPart(count) <= MAX_READER_PART[aim] * busiestPart
      ? count
      : 0;
  const kept = affordable(Math.min(present, Math.ceil((2 * lasting) / limit) - 1), 1);
  const called =
    reads[0] * busiestPart > limit ? affordable(Math.ceil(reads[0] / limit) - 1, 0.8) : 0;
  return Math.max(useful(kept, 'toKeep'), useful(called, 'toAdd'));
}

/** The readers of the next table. Unless the balancer is active, none is added. */
export function chooseReaders(next: NextTable, spec: BalancerSpec, before: Readers): Readers {
  const { roster } = next;
  const members = roster.members.filter(
    ({ id, state }) => state === 'active' && !roster.isGone(id),
  );
  const reports = roster.members.flatMap(({ id }) =>
    roster.isGone(id) ? [] : (roster.reportOf(id) ?? []),
  );
  const loads = new Map(reports.map(({ member, load }) => [member, load.requestsPerSecond]));
  // A directory that is a small part of a member's load is the business of slot moves.
  const limit = Math.max(spec.readers.readsPerSecond, sum(loads.values()) / members.length / 2);
  const relativeLoad = ({ id, weight }: Member): number => (loads.get(id) ?? 0) / weight;
  const struggles = ({ id, slowAt }: Member): number =>
    Number(
      (roster.reportOf(id)?.load.queueDelayMs ?? 0) > spec.queueDelayMs ||
        isWithinCooldown(next, slowAt),
    );
  const presentOf = (id: number): string[] =>
    before.find(({ directory }) => directory === id)?.members ?? [];
  const demands = directoryHeats(reports)
    .filter(({ directory, reads }) => reads[0] > limit || presentOf(directory).length > 0)
    .map((heat) => demandOf(next, heat, presentOf(heat.directory)))
    .sort((left, right) => right.reads[1] - left.reads[1]);

  const readers: Readers = [];
  let budget = spec.readers.writeBudget;
  for (const demand of demands.slice(0, MAX_DIRECTORIES)) {
    const { directory, primary, pool, reads, writes } = demand;
    const able = members.filter(
      (member) => member.id !== primary && (pool ?? member.pool) === member.pool,
    );
    const chosen = presentOf(directory).filter((id) => able.some((member) => member.id === id));
    const lightest = able
      .filter(({ id }) => spec.mode === 'Active' && !chosen.includes(id) && roster.isLive(id))
      .sort(
        (left, right) =>
          struggles(left) - struggles(right) || relativeLoad(left) - relativeLoad(right),
      );
    const candidates = [...chosen, ...lightest.map(({ id }) => id)].slice(0, spec.readers.max);
    const serving = candidates.slice(
      0,
      wantedCount(demand, { candidates, present: chosen.length, limit, budget }),
    );
    for (const id of serving.slice(chosen.length)) add(loads, id, reads[0] / (serving.length + 1));
    budget -= writes * serving.length;
    if (serving.length > 0) readers.push({ directory, members: serving });
  }
  noteChanges(next, before, readers, demands);
  return readers.sort((left, right) => left.directory - right.directory);
}

function noteChanges(
  { events, roster }: NextTable,
  before: Readers,
  after: Readers,
  demands: Demand[],
): void {
  for (const id of new Set([...before, ...after].map(({ directory }) => directory))) {
    const find = <Item extends { directory: number }>(items: Item[]) =>
      items.find(({ directory }) => directory === id);
    const old = find(before)?.members ?? [];
    const now = find(after)?.members ?? [];
    const demand = find(demands);
    const added = now.some((member) => !old.includes(member));
    if (!added && now.length === old.length) continue;
    const readsPerSecond = Math.round(demand?.reads[0] ?? 0);
    const writesPerSecond = Math.round(demand?.writes ?? 0);
    const cause = `directory ${id} gets ${readsPerSecond} reads/s and ${writesPerSecond} writes/s`;
    const names = now.length > 0 ? `: ${listOf(now.map((member) => roster.nameOf(member)))}` : '';
    events.push({
      type: 'Normal',
      reason: added ? 'ReadersAdded' : 'ReadersRemoved',
      message: `${cause}, and so ${countOf(now.length, 'reader')}${names}`,
      figures: { readsPerSecond, writesPerSecond, readers: now.length },
    });
  }
}
