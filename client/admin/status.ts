import {
  type HotDirectory,
  hotDirectories,
  loadOf,
  type MemberLoad,
  type MoveStatus,
  movesIn,
} from '../../core/admin/load-status.ts';
import { featureLevelOf, levelsOf } from '../../core/cluster/feature-level.ts';
import type { HistoryReport, Report } from '../../core/cluster/report.ts';
import {
  findMember,
  inSyncOf,
  type Member,
  ROLES,
  type Role,
  type Table,
  versionsOf,
} from '../../core/cluster/table.ts';
import { isTransient } from '../../core/errors.ts';
import { describeDirectories } from '../../core/protocol/placement-operations.ts';
import { fetchReport, fetchTables } from '../../core/routing/control.ts';
import type { Cluster } from '../cluster/cluster.ts';

const ANSWER_MS = 2000;

export interface MemberStatus extends MemberLoad {
  id: string;
  name: string;
  role: Role;
  /** As in the table, or `down` if it did not answer. */
  state: Member['state'];
  pid: number | null;
  address: string;
  weight: number;
  /** Slots that it is the primary of, and the entries and bytes in those. */
  primaries: number;
  entries: number;
  bytes: number;
  metricsUrl: string;
  /** The highest feature level that its code has, and the one that its volume demands. */
  supportedLevel: number | null;
  recordedLevel: number | null;
}

export interface Status {
  healthy: boolean;
  /** Rises with every change to any tier's table. */
  tableVersion: number;
  /** A release that lacks this level cannot run the servers. */
  featureLevel: number;
  /** Slots with a copy being filled. */
  moves: number;
  movesUnderWay: MoveStatus[];
  problems: string[];
  hotDirectories: HotDirectory[];
  /** What only the past or a checkpoint needs, in one copy. */
  history: { metadataBytes: number; chunkBytes: number };
  members: MemberStatus[];
}

type Reports = Map<string, Report | undefined>;

function slotProblems(table: Table, reports: Reports): string[] {
  const serving = new Set<number>();
  for (const { id } of table.members) {
    for (const primary of reports.get(id)?.primaries ?? []) {
      if (primary.serving && table.slots[primary.slot]?.primary === id) serving.add(primary.slot);
    }
  }
  const counts = new Map<string, number>();
  for (const [number, slot] of table.slots.entries()) {
    const inSync = inSyncOf(slot);
    const alive = inSync.filter((id) => reports.get(id)).length;
    const names = (): string =>
      inSync
        .map((id) => findMember(table, id)?.name)
        .sort()
        .join(' or ');
    let problem: string | undefined;
    if (alive === 0) problem = `no live in-sync copy; bring back ${names()}`;
    else if (!serving.has(number)) problem = 'not served at the moment';
    else if (alive < table.minCopies)
      problem = `fewer than ${table.minCopies} copies, so writes wait; add members`;
    else if (alive < table.copies) problem = `fewer than ${table.copies} copies`;
    if (problem) counts.set(problem, (counts.get(problem) ?? 0) + 1);
  }
  return [...counts].map(
    ([problem, count]) => `${count} ${table.tier} ${count === 1 ? 'slot' : 'slots'}: ${problem}`,
  );
}

function memberProblems(table: Table, { name }: Member, report: Report | undefined): string[] {
  if (!report) return [`${name} does not answer`];
  const problems = report.damaged.map(
    ({ slot, member, reason }) =>
      `${table.tier} slot ${slot} is damaged on ${findMember(table, member)?.name}: ${reason}`,
  );
  const { full, freeBytes, reserveBytes } = report.disk;
  if (full)
    problems.push(
      `${name} is full: ${freeBytes} bytes are free and writes need ${reserveBytes}; delete files or add space`,
    );
  return problems;
}

export function summarize(tables: Table[], reports: Reports): Status {
  const problems = tables.flatMap((table) => [
    ...table.members.flatMap((member) => memberProblems(table, member, reports.get(member.id))),
    ...slotProblems(table, reports),
  ]);
  const ofHistory = (field: keyof HistoryReport): number =>
    [...reports.values()].reduce((sum, report) => sum + (report?.history?.[field] ?? 0), 0);
  if (ofHistory('closedSlots') > 0)
    problems.push(
      'the metadata is being rebuilt; if `dirpath rebuild` was interrupted, run it again',
    );
  if (ofHistory('lostSlots') > 0)
    problems.push(
      'metadata was lost after the last checkpoint; run `dirpath rebuild`, or `dirpath checkpoint` to go on',
    );
  const members = tables.flatMap((table) =>
    table.members.map(({ id, name, state, address, weight, metricsUrl }): MemberStatus => {
      const report = reports.get(id);
      const total = (field: 'entries' | 'bytes'): number =>
        report?.primaries.reduce((sum, slot) => sum + slot[field], 0) ?? 0;
      const primaries = table.slots.filter((slot) => slot.primary === id).length;
      const usage = { primaries, entries: total('entries'), bytes: total('bytes') };
      return {
        id,
        name,
        role: table.tier,
        state: report ? state : 'down',
        pid: report?.pid ?? null,
        address,
        weight,
        ...usage,
        ...loadOf(table, id, reports),
        metricsUrl,
        supportedLevel: report ? levelsOf(report).supported : null,
        recordedLevel: report ? levelsOf(report).recorded : null,
      };
    }),
  );
  return {
    healthy: problems.length === 0,
    tableVersion: tables.reduce((sum, table) => sum + table.version, 0),
    featureLevel: Math.min(...tables.map(featureLevelOf)),
    moves: tables.flatMap((table) => table.slots).filter((slot) => slot.joining.length > 0).length,
    movesUnderWay: tables.flatMap(movesIn),
    problems,
    hotDirectories: [],
    history: { metadataBytes: ofHistory('metadataBytes'), chunkBytes: ofHistory('chunkBytes') },
    members,
  };
}

/** Undefined if the member does not answer in time. Its tables replace ours if they are newer. */
function ask({ pool, tables, environment }: Cluster, member: Member): Promise<Report | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = environment.clock.after(ANSWER_MS, () => resolve(undefined));
    Promise.all([fetchReport(pool, member), fetchTables(pool, member, versionsOf(tables.latest))])
      .then(([report, newer]) => {
        for (const table of newer) tables.offer(table);
        resolve(report);
      })
      .catch((error) => (isTransient(error) ? resolve(undefined) : reject(error)))
      .finally(cancel);
  });
}

/** Asks the servers themselves, so it works without the operator. */
export async function clusterStatus(cluster: Cluster): Promise<Status> {
  const reports: Reports = new Map();
  const tables = (): Table[] => ROLES.map((role) => cluster.table(role));
  const askMissing = (): Promise<unknown> =>
    Promise.all(
      tables()
        .flatMap((table) => table.members)
        .filter(({ id }) => !reports.get(id))
        .map(async (member) => reports.set(member.id, await ask(cluster, member))),
    );
  const before = tables();
  await askMissing();
  // A newer table may name more members, or other addresses.
  if (tables().some((table, index) => table !== before[index])) await askMissing();
  const status = summarize(tables(), reports);
  const describe = (directories: number[]) => cluster.call(describeDirectories, { directories });
  const finder = { clock: cluster.environment.clock, limitMs: ANSWER_MS, describe };
  return { ...status, hotDirectories: await hotDirectories(cluster.table('mds'), reports, finder) };
}
