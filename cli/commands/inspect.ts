import type { Command } from 'commander';
import type { Status } from '../../client/admin/status.ts';
import { escapeControls } from '../../core/display.ts';
import { DirPathError } from '../../core/errors.ts';
import type { Condition } from '../../operator/api/status.ts';
import { bytesOf } from '../common/arguments.ts';
import { clusterDirectory, remoteConnection, withCluster } from '../common/locate.ts';
import { formatBytes, formatTable, print, printJson } from '../common/output.ts';

const MAX_SHOWN_MOVES = 10;

const listed = (names: string[]): string => escapeControls(names.join(',')) || '-';

function describeLoad({ hotDirectories, movesUnderWay }: Status): string {
  const hot = hotDirectories.map(
    ({ id, path, readsPerSecond, writesPerSecond, shards, readers }) => {
      return [
        readsPerSecond,
        writesPerSecond,
        shards ?? '-',
        listed(readers),
        path ?? `(directory ${id})`,
      ];
    },
  );
  const moves = movesUnderWay
    .slice(0, MAX_SHOWN_MOVES)
    .map(({ tier, slot, from, to }) => [
      tier,
      slot,
      listed(from === null ? [] : [from]),
      listed(to),
    ]);
  const more = movesUnderWay.length - moves.length;
  return [
    hot.length > 0
      ? `\n${formatTable([['READS/S', 'WRITES/S', 'SHARDS', 'READERS', 'HOT DIRECTORY'], ...hot])}`
      : '',
    moves.length > 0 ? `\n${formatTable([['MOVING', 'SLOT', 'FROM', 'TO'], ...moves])}` : '',
    more > 0 ? `and ${more} more\n` : '',
  ].join('');
}

function describeHistory({ history: { metadataBytes, chunkBytes } }: Status): string {
  if (metadataBytes + chunkBytes === 0) return '';
  const held = `${formatBytes(metadataBytes)} of metadata and ${formatBytes(chunkBytes)} of chunks`;
  return `\nHistory and checkpoints hold ${held}; \`dirpath expire\` frees what is history.\n`;
}

function describeLevel({ featureLevel, members }: Status): string {
  const highest = Math.max(featureLevel, ...members.map((member) => member.supportedLevel ?? 0));
  if (highest === featureLevel) return `Feature level ${featureLevel}.`;
  const tooOld = members.filter(({ supportedLevel }) => (supportedLevel ?? highest) < highest);
  const next =
    tooOld.length > 0
      ? `Too old for level ${highest}: ${listed(tooOld.map(({ name }) => name))}`
      : `The members that answer support level ${highest}`;
  return `Feature level ${featureLevel}. ${next}.`;
}

function describe(status: Status): string {
  const { healthy, tableVersion, moves, problems, members } = status;
  const heading = `${healthy ? 'Healthy' : 'Not healthy'}. Table version ${tableVersion}, ${moves} slots moving. ${describeLevel(status)}\n`;
  const rows = members.map((member) => [
    escapeControls(member.name),
    member.role,
    member.state,
    member.weight,
    member.primaries,
    member.entries,
    formatBytes(member.bytes),
    member.requestsPerSecond,
    member.relativeLoad?.toFixed(2) ?? '-',
    member.metricsUrl,
  ]);
  const table = formatTable([
    [
      'MEMBER',
      'ROLE',
      'STATE',
      'WEIGHT',
      'PRIMARIES',
      'ENTRIES',
      'DATA',
      'REQUESTS/S',
      'LOAD',
      'METRICS',
    ],
    ...rows,
  ]);
  return `${heading}${problems.map((problem) => `  ! ${escapeControls(problem)}\n`).join('')}\n${table}`;
}

/**
 * Null if the operator of a local cluster does not answer. Those of any other cluster are in its
 * DirPathCluster.
 */
type Conditions = Condition[] | null | undefined;

async function conditionsFor(command: Command): Promise<Conditions> {
  if (remoteConnection(command) !== undefined) return undefined;
  const { localConditions } = await import('../../operator/runtime/local/progress.ts');
  // The servers' view is worth having even if the operator's file is damaged.
  return (await localConditions(clusterDirectory(command)).catch(() => undefined)) ?? null;
}

function describeConditions(conditions: Conditions): string {
  if (conditions === undefined) return '';
  if (conditions === null)
    return '\nNo operator answers, so failover and moves wait. `dirpath up` starts one.\n';
  const rows = conditions.map(({ type, status, reason, message }) =>
    status === 'True'
      ? [type, status, '']
      : [type, status, `${reason}: ${escapeControls(message)}`],
  );
  return `\n${formatTable([['CONDITION', 'STATUS', 'CAUSE'], ...rows])}`;
}

async function showStatus({ json }: { json?: boolean }, command: Command): Promise<void> {
  const { clusterStatus } = await import('../../client/admin/status.ts');
  const asked = conditionsFor(command);
  const status = await withCluster(command, clusterStatus).catch(async (error) => {
    // When no server answers, only the operator knows why.
    const cause = (await asked)?.find(({ type }) => type === 'Ready')?.message;
    if (!cause || !(error instanceof DirPathError)) throw error;
    throw new DirPathError(error.code, `${error.message}; the operator says: ${cause}`);
  });
  const conditions = await asked;
  if (json) return printJson({ ...status, conditions });
  return print(
    describe(status),
    describeConditions(conditions),
    describeLoad(status),
    describeHistory(status),
  );
}

/** The commands that show how the cluster holds its data. */
export function addInspectCommands(program: Command): void {
  program
    .command('status')
    .description(
      'show health, members, load and hot directories, and the conditions of a local cluster',
    )
    .option('--json', 'print JSON')
    .action(showStatus);

  program
    .command('where')
    .description('show the shards, slots and servers that hold a path')
    .argument('<path>')
    .option('--json', 'print JSON')
    .action(async (path: string, { json }, command) => {
      const { whereIs } = await import('../../client/admin/where.ts');
      const { processUser } = await import('../../client/library/connect.ts');
      const found = await withCluster(command, (cluster) =>
        whereIs(cluster, processUser(), bytesOf(path)),
      );
      if (json) return printJson(found);
      const rows = found.locations.map(
        ({ part, id, tier, slot, primary, backups, joining, readers, shard }) => {
          return [
            part,
            id,
            tier,
            slot,
            ...[[primary], backups, joining, readers].map(listed),
            shard ?? '-',
          ];
        },
      );
      const table = formatTable([
        ['PART', 'ID', 'TIER', 'SLOT', 'PRIMARY', 'BACKUPS', 'JOINING', 'READERS', 'SHARD'],
        ...rows,
      ]);
      return print(table, found.truncated ? 'Only the first chunks are shown.\n' : '');
    });
}
