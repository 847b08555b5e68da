import type { Command } from 'commander';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { within } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import * as operations from '../../core/protocol/history-operations.ts';
import { wholeNumber } from '../common/arguments.ts';
import { advising } from '../common/failure.ts';
import { withCluster } from '../common/locate.ts';
import { formatBytes, formatTable, print, printJson, withProgress } from '../common/output.ts';
import { type Time, time } from '../common/time.ts';

const MAX_INDEX_WAIT_MS = 5000;

const iso = (ms: number): string => new Date(ms).toISOString();
const isoOrNull = (ms: number | null): string | null => (ms ? iso(ms) : null);
const shown = ({ number, atMs, bytes }: operations.Checkpoint) => ({
  number,
  time: iso(atMs),
  bytes,
});

async function describeHistory(cluster: Cluster) {
  const { clusterStatus } = await import('../../client/admin/status.ts');
  const [catalog, { history, members }] = await Promise.all([
    cluster.call(operations.readCatalog, null),
    clusterStatus(cluster),
  ]);
  // Checkpoints must be listed without the index too, since a rebuild follows its loss.
  const asking = members.some(({ role, state }) => role === 'index' && state !== 'down');
  const clock = asking
    ? await within(
        cluster.environment.clock,
        MAX_INDEX_WAIT_MS,
        cluster.call(operations.clusterTime, null),
      )
    : undefined;
  return {
    windowSeconds: (cluster.table('index').retention?.windowMs ?? 0) / 1000,
    since: clock?.sinceMs ? iso(Math.max(clock.sinceMs, catalog.expiredToMs)) : null,
    ...history,
    checkpoints: catalog.checkpoints.map(shown),
    underWay: catalog.reading.length,
    lastBackup: isoOrNull(catalog.backupMs),
  };
}

function formatHistory(found: Awaited<ReturnType<typeof describeHistory>>): string {
  const { windowSeconds, since, metadataBytes, chunkBytes, checkpoints, underWay, lastBackup } =
    found;
  const summary = formatTable([
    ['window', windowSeconds === 0 ? 'off' : `${windowSeconds} s${since ? `, from ${since}` : ''}`],
    ['holds', `${formatBytes(metadataBytes)} of metadata, ${formatBytes(chunkBytes)} of chunks`],
    ['last backup', lastBackup ?? 'never'],
    ['under way', `${underWay} backups or checkpoints`],
  ]);
  const rows = checkpoints.map((checkpoint) => [
    checkpoint.number,
    checkpoint.time,
    formatBytes(checkpoint.bytes),
  ]);
  return `${summary}\n${rows.length > 0 ? formatTable([['CHECKPOINT', 'TIME', 'SIZE'], ...rows]) : 'No checkpoints.\n'}`;
}

async function expire(cluster: Cluster, before: Time): Promise<void> {
  const { nowMs } = await cluster.call(operations.clusterTime, null);
  const toMs = before(nowMs);
  if (toMs > nowMs)
    throw new DirPathError(
      'ERANGE',
      `${iso(toMs)} is in the future; the cluster's time is ${iso(nowMs)}`,
    );
  await cluster.call(operations.expireHistory, { toMs });
  await print(
    `The history before ${iso(toMs)} is being deleted, except for what a checkpoint or a running backup needs.\n`,
  );
}

async function deleteCheckpoint(cluster: Cluster, number: number): Promise<void> {
  const { findCheckpoint } = await import('../../node/history/rebuild.ts');
  findCheckpoint((await cluster.call(operations.readCatalog, null)).checkpoints, number);
  await cluster.call(operations.dropCheckpoint, { number });
  await print(`Deleted checkpoint ${number}.\n`);
}

/** The commands for history and checkpoints. */
export function addHistoryCommands(program: Command): void {
  program
    .command('history')
    .description('show the history window, the space that it holds, and the checkpoints')
    .option('--json', 'print JSON')
    .action(async ({ json }, command) => {
      const found = await withCluster(command, describeHistory);
      await (json ? printJson(found) : print(formatHistory(found)));
    });

  program
    .command('expire')
    .description('give up the history before a time, to get its space back')
    .argument('<time>', 'as for --at; `now` gives up all of it', time)
    .action((before: Time, _, command) =>
      withCluster(command, (cluster) => expire(cluster, before)),
    );

  program
    .command('checkpoint')
    .description(
      'store an image of the index and the metadata on the OSDs, while the cluster is in use',
    )
    .option(
      '--delete <number>',
      'delete this checkpoint instead, and free the chunks that only it needs',
      wholeNumber,
    )
    .action(async (options, command) => {
      if (options.delete !== undefined)
        return withCluster(command, (cluster) => deleteCheckpoint(cluster, options.delete));
      const { takeCheckpoint } = await import('../../node/history/checkpoint.ts');
      let stored = 0;
      const { number, atMs, bytes } = await withProgress(
        () => `${formatBytes(stored)} stored`,
        () =>
          withCluster(command, (cluster) =>
            takeCheckpoint(cluster, 'requested checkpoint', (sum) => (stored = sum)),
          ),
      );
      await print(`Stored checkpoint ${number} of ${iso(atMs)}, ${formatBytes(bytes)}.\n`);
    });

  program
    .command('rebuild')
    .description(
      'replace the index and the metadata with a checkpoint, after their volumes were lost',
    )
    .option('--checkpoint <number>', 'which one (default: the newest)', wholeNumber)
    .option(
      '--overwrite',
      'also if the cluster has files; every change since the checkpoint is undone',
    )
    .action(async ({ checkpoint, overwrite }, command) => {
      const { rebuild } = await import('../../node/history/rebuild.ts');
      let step = 'connecting';
      const progress = (next: string): void => {
        step = next;
      };
      const { number, atMs } = await withProgress(
        () => step,
        () =>
          withCluster(command, (cluster) =>
            rebuild(cluster, { checkpoint, overwrite, progress }),
          ).catch(advising('ENOTEMPTY', 'add --overwrite if that is what you want')),
      );
      await print(
        `The file system is as it was at ${iso(atMs)} (checkpoint ${number}). Restart its mounts.\n`,
      );
    });
}
