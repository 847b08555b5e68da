import { directoryHeats } from '../cluster/heat.ts';
import type { Report } from '../cluster/report.ts';
import { findMember, type Role, readersOf, type Table } from '../cluster/table.ts';
import { displayName } from '../display.ts';
import { type Clock, within } from '../environment.ts';
import type { DescribedDirectory } from '../protocol/placement-operations.ts';

const MAX_HOT_DIRECTORIES = 10;
const MIN_HOT_PER_SECOND = 10;

export type Reports = ReadonlyMap<string, Report | undefined>;

export interface MemberLoad {
  requestsPerSecond: number;
  /**
   * 1 if it serves just the part of its tier's requests that its weight calls for. Null if the tier
   * has none.
   */
  relativeLoad: number | null;
  queueDelayMs: number;
}

export interface HotDirectory {
  id: number;
  /**
   * With `\xNN` for bytes that are not printable UTF-8. It and `shards` are null if the index could
   * not tell.
   */
  path: string | null;
  shards: number | null;
  /** Over about 4 s. */
  readsPerSecond: number;
  writesPerSecond: number;
  readers: string[];
}

export interface MoveStatus {
  tier: Role;
  slot: number;
  /** Null if a missing copy is being made. */
  from: string | null;
  /** Empty once the new copy is in sync, and only the old one has to go. */
  to: string[];
}

const nameIn = (table: Table, id: string): string => findMember(table, id)?.name ?? id;

export function loadOf(table: Table, id: string, reports: Reports): MemberLoad {
  const rateOf = (member: string): number => reports.get(member)?.load.requestsPerSecond ?? 0;
  const answering = table.members.filter((member) => reports.get(member.id));
  const total = answering.reduce((sum, member) => sum + rateOf(member.id), 0);
  const weights = answering.reduce((sum, { weight }) => sum + weight, 0);
  const share = (total * (answering.find((member) => member.id === id)?.weight ?? 0)) / weights;
  return {
    requestsPerSecond: Math.round(rateOf(id)),
    relativeLoad: total >= 1 && share > 0 ? Math.round((100 * rateOf(id)) / share) / 100 : null,
    queueDelayMs: Math.round(reports.get(id)?.load.queueDelayMs ?? 0),
  };
}

export function movesIn(table: Table): MoveStatus[] {
  return table.slots.flatMap(({ joining, leaving }, slot) => {
    if (joining.length === 0 && leaving === undefined) return [];
    const from = leaving === undefined ? null : nameIn(table, leaving);
    return [{ tier: table.tier, slot, from, to: joining.map((id) => nameIn(table, id)) }];
  });
}

/**
 * How the paths of directories are found. The status is wanted most when the index is down, so it
 * can do without.
 */
export interface PathFinder {
  clock: Clock;
  limitMs: number;
  describe(directories: number[]): Promise<(DescribedDirectory | null)[]>;
}

export async function hotDirectories(
  table: Table,
  reports: Reports,
  finder: PathFinder,
): Promise<HotDirectory[]> {
  const hottest = directoryHeats(table.members.flatMap(({ id }) => reports.get(id) ?? []))
    .map(({ directory, reads: [, reads], writes: [, writes] }) => ({
      id: directory,
      reads,
      writes,
    }))
    .filter(
      ({ id, reads, writes }) =>
        reads + writes >= MIN_HOT_PER_SECOND || readersOf(table, id).length > 0,
    )
    .sort((left, right) => right.reads + right.writes - left.reads - left.writes)
    .slice(0, MAX_HOT_DIRECTORIES);
  const ids = hottest.map(({ id }) => id);
  const described =
    ids.length > 0
      ? await within(finder.clock, finder.limitMs, finder.describe(ids)).catch(() => [])
      : [];
  return hottest.flatMap(({ id, reads, writes }, at) => {
    const found = described?.[at];
    // It has been removed since it was busy.
    if (found === null) return [];
    return {
      id,
      path: found ? displayName(found.path) : null,
      shards: found?.shards.length ?? null,
      readsPerSecond: Math.round(reads),
      writesPerSecond: Math.round(writes),
      readers: readersOf(table, id).map((member) => nameIn(table, member)),
    };
  });
}
