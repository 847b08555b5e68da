import { type DirectoryHeat, directoryHeats } from '../../core/heat.ts';
import type { Rates } from '../../core/report.ts';
import type { Member, Table } from '../../core/table.ts';
import type { BalancerSpec } from '../api/balancing.ts';
import type { Draft } from './draft.ts';
import { countOf, listOf } from './findings.ts';
import { least } from './least.ts';
import { add, sum } from './pressure.ts';

type Readers = NonNullable<Table['readers']>;

const MAX_DIRECTORIES = 256;
/** With fewer reads than this for each write, a reader's cache is recalled before it has paid off. */
const MIN_READS_PER_WRITE = 10;
/** A reader passes a scan on to the primary, which only adds a hop. Each reader sees fewer repeats than one server did. */
const MIN_REPEATED_PART = { toAdd: 0.25, toKeep: 0.02 };
/** Which of two such parts of a directory is read more changes by chance, and must not replace a reader each time. */
const NEARLY_AS_BUSY = 0.75;
/** Each reader gets its turn for all shards. It may get this much of what the busiest primary would without readers. */
const MAX_READER_PART = { toAdd: 0.7, toKeep: 0.9 };

interface Demand {
  directory: number;
  /** The member that leads the most read part of the directory or one like it. */
  primary: string;
  /** From 0 to 1: how much of the reads the most read part has. */
  busiestPart: number;
  reads: Rates;
  writes: number;
  repeatedPart: number;
  pool: string | undefined;
}

interface Bounds {
  present: number;
  most: number;
  /** The reads per second that one member may have of the directory. */
  limit: number;
  /** The recalls per second that are left. */
  budget: number;
}

function demandOf(draft: Draft, { directory, shards, reads, writes }: DirectoryHeat, present: string[]): Demand {
  const primaryOf = (slot: number): string => draft.layout.at(slot).primary;
  const parts = [...new Set(shards.map(({ slot }) => primaryOf(slot)))].map((primary) => {
    const own = shards.filter(({ slot }) => primaryOf(slot) === primary);
    return { primary, heat: sum(own.map((shard) => shard.reads[0] + shard.reads[1])) };
  });
  const highest = Math.max(...parts.map(({ heat }) => heat));
  const alike = parts.filter(({ heat }) => heat >= NEARLY_AS_BUSY * highest);
  const primary = least(alike, (part) => [Number(present.includes(part.primary)), -part.heat])?.primary as string;
  const busiestPart = highest / sum(parts.map(({ heat }) => heat)) || 1;
  // A pool also leads unpinned directories in its pinned slots. Keeping their readers there too costs little.
  const pools = new Set(shards.map(({ slot }) => draft.pinnedTo.get(slot)));
  const pool = pools.size === 1 ? [...pools][0] : undefined;
  const repeatedPart = sum(shards.map((shard) => shard.reads[1] * shard.repeatedPart)) / reads[1];
  return { directory, primary, busiestPart, reads, repeatedPart, writes: Math.max(writes[0], writes[1]), pool };
}

/** Readers come on the shortest window and go at half the rate on a longer one, so that they do not flap. */
function wantedCount(demand: Demand, { present, most, limit, budget }: Bounds): number {
  const { reads, writes, repeatedPart, busiestPart } = demand;
  const lasting = Math.max(reads[0], reads[1]);
  const affordable = (count: number, slack: number): number =>
    lasting * slack < writes * MIN_READS_PER_WRITE
      ? 0
      : Math.min(most, count, Math.floor((budget * slack + 1) / writes));
  const useful = (count: number, aim: 'toAdd' | 'toKeep'): number =>
    repeatedPart >= MIN_REPEATED_PART[aim] && (count + 1) * busiestPart * MAX_READER_PART[aim] >= 1 ? count : 0;
  const kept = affordable(Math.min(present, Math.ceil((2 * lasting) / limit) - 1), 1);
  const called = reads[0] * busiestPart > limit ? affordable(Math.ceil(reads[0] / limit) - 1, 0.8) : 0;
  return Math.max(useful(kept, 'toKeep'), useful(called, 'toAdd'));
}

/** The slave table of the next table. Unless the balancer is active, it only ever shrinks. */
export function chooseReaders(draft: Draft, spec: BalancerSpec, before: Readers): Readers {
  const { roster } = draft;
  const members = roster.members.filter(({ id, state }) => state === 'active' && !roster.isGone(id));
  const reports = roster.members.flatMap(({ id }) => (roster.isGone(id) ? [] : (roster.reportOf(id) ?? [])));
  const loads = new Map(reports.map(({ member, load }) => [member, load.requestsPerSecond]));
  // A directory that is a small part of a member's load is the business of slot moves.
  const limit = Math.max(spec.readers.readsPerSecond, sum(loads.values()) / members.length / 2);
  const relativeLoad = ({ id, weight }: Member): number => (loads.get(id) ?? 0) / weight;
  const queues = ({ id }: Member): number => Number((roster.reportOf(id)?.load.queueDelayMs ?? 0) > spec.queueDelayMs);
  const presentOf = (id: number): string[] => before.find(({ directory }) => directory === id)?.members ?? [];
  const demands = directoryHeats(reports)
    .filter(({ directory, reads }) => reads[0] > limit || presentOf(directory).length > 0)
    .map((heat) => demandOf(draft, heat, presentOf(heat.directory)))
    .sort((left, right) => right.reads[1] - left.reads[1]);

  const readers: Readers = [];
  let budget = spec.readers.writeBudget;
  for (const demand of demands.slice(0, MAX_DIRECTORIES)) {
    const { directory, primary, pool, reads, writes } = demand;
    const able = members.filter((member) => member.id !== primary && (pool ?? member.pool) === member.pool);
    const chosen = presentOf(directory).filter((id) => able.some((member) => member.id === id));
    const most = Math.min(spec.readers.max, spec.mode === 'Active' ? able.length : chosen.length);
    const count = wantedCount(demand, { present: chosen.length, most, limit, budget });
    const lightest = able
      .filter(({ id }) => !chosen.includes(id) && roster.isLive(id))
      .sort((left, right) => queues(left) - queues(right) || relativeLoad(left) - relativeLoad(right));
    const added = lightest.slice(0, Math.max(0, count - chosen.length)).map(({ id }) => id);
    for (const id of added) add(loads, id, reads[0] / (count + 1));
    budget -= writes * count;
    const next = [...chosen, ...added].slice(0, count);
    if (next.length > 0) readers.push({ directory, members: next });
  }
  noteChanges(draft, before, readers, demands);
  return readers.sort((left, right) => left.directory - right.directory);
}

function noteChanges({ events, roster }: Draft, before: Readers, next: Readers, demands: Demand[]): void {
  for (const id of new Set([...before, ...next].map(({ directory }) => directory))) {
    const find = <Item extends { directory: number }>(items: Item[]) => items.find(({ directory }) => directory === id);
    const [old, now, demand] = [find(before)?.members ?? [], find(next)?.members ?? [], find(demands)];
    const added = now.some((member) => !old.includes(member));
    if (!added && now.length === old.length) continue;
    const [readsPerSecond, writesPerSecond] = [Math.round(demand?.reads[0] ?? 0), Math.round(demand?.writes ?? 0)];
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
