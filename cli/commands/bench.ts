import { type Command, InvalidArgumentError, Option } from 'commander';
import type { BenchReport } from '../../client/bench/bench.ts';
import { LOADS, OPERATIONS } from '../../client/bench/loads.ts';
import type { MountBenchReport } from '../../client/bench/mount-bench.ts';
import { WORKLOADS } from '../../client/bench/workloads.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { wholeNumber } from '../common/arguments.ts';
import { withCluster } from '../common/locate.ts';
import { formatBytes, formatTable, print, printJson, withProgress } from '../common/output.ts';

const someOf =
  (choices: readonly string[]) =>
  (text: string): string[] => {
    const chosen = [...new Set(text.split(',').map((name) => name.trim().toLowerCase()))];
    if (chosen.every((name) => choices.includes(name))) return chosen;
    throw new InvalidArgumentError(
      `Give some of these, with commas between: ${choices.join(', ')}.`,
    );
  };

const upTo =
  (most: number) =>
  (text: string): number => {
    const number = wholeNumber(text);
    if (number < 1 || number > most)
      throw new InvalidArgumentError(`Give a number from 1 to ${most}.`);
    return number;
  };

function tableOf({ results }: BenchReport): string {
  const rows = results.map(({ operation, load, perSecond, bytesPerSecond, p50Ms, p99Ms }) => [
    operation,
    load,
    perSecond >= 100 ? Math.round(perSecond) : perSecond.toFixed(2),
    bytesPerSecond === null ? '-' : formatBytes(bytesPerSecond),
    p50Ms.toFixed(2),
    p99Ms.toFixed(2),
  ]);
  return formatTable([['OPERATION', 'LOAD', 'PER SECOND', 'BYTES/S', 'P50 MS', 'P99 MS'], ...rows]);
}

function mountTableOf({ entries, phases, missing }: MountBenchReport): string {
  const rows = phases.map(({ phase, seconds }) => [phase, seconds.toFixed(2)]);
  const notes = [
    `The tree has ${entries} entries.`,
    ...missing.map((program) => `${program} is not installed, so its phases did not run.`),
  ];
  return `${formatTable([['PHASE', 'SECONDS'], ...rows])}${notes.join('\n')}\n`;
}

function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'])
    process.once(signal, () => controller.abort(new Error('interrupted; its files are removed')));
  return controller.signal;
}

/** These mean nothing for a mount. */
const OF_THE_LIBRARY = ['operations', 'load', 'concurrency', 'batch', 'large', 'path'];

export function addBenchCommand(program: Command): void {
  program
    .command('bench')
    .description(
      'measure the cluster or any mount from here, in a new directory that is removed afterwards',
    )
    .option(
      '--operations <names>',
      `some of ${OPERATIONS.join(', ')} (default: all)`,
      someOf(OPERATIONS),
    )
    .option('--load <names>', `some of ${LOADS.join(', ')} (default: uniform)`, someOf(LOADS))
    .option('--files <count>', 'files or directories in each operation', upTo(100_000_000), 10_000)
    .option('--concurrency <count>', 'calls in flight', upTo(4096), 64)
    .option(
      '--batch <count>',
      'files in one call, for create, stat and small reads and writes',
      upTo(4096),
      1,
    )
    .option('--large <MiB>', 'the size of the large file', upTo(1_048_576), 256)
    .option('--path <directory>', 'the directory of the cluster to work below', '/')
    .addOption(
      new Option(
        '--mount <directory>',
        'instead, time programs such as tar in this directory of any file system',
      ).conflicts(OF_THE_LIBRARY),
    )
    .option(
      '--second-mount <directory>',
      'the same directory through another mount, for cold reads',
    )
    .option(
      '--tree <directory>',
      'the local tree to copy there (default: a made-up one of --files files)',
    )
    .option(
      '--workloads <names>',
      `some of ${Object.keys(WORKLOADS).join(', ')} (default: all)`,
      someOf(Object.keys(WORKLOADS)),
    )
    .option('--json', 'print JSON')
    .action(
      async (
        {
          operations = OPERATIONS,
          load = ['uniform'],
          large,
          json,
          mount,
          secondMount,
          tree,
          workloads,
          ...options
        },
        command,
      ) => {
        let step = 'starting';
        const progress = (next: string): void => {
          step = next;
        };
        const signal = interruption();
        if (mount !== undefined) {
          const { benchMount } = await import('../../client/bench/mount-bench.ts');
          const settings = {
            mount,
            secondMount,
            tree,
            files: options.files,
            workloads: workloads ?? Object.keys(WORKLOADS),
            signal,
            progress,
          };
          const report = await withProgress(
            () => step,
            () => benchMount(settings),
          );
          return json ? printJson(report) : print(mountTableOf(report));
        }
        if ((secondMount ?? tree ?? workloads) !== undefined)
          throw new DirPathError('EINVAL', '--second-mount, --tree and --workloads need --mount');
        const [{ bench }, { processUser }] = await Promise.all([
          import('../../client/bench/bench.ts'),
          import('../../client/library/connect.ts'),
        ]);
        const settings = {
          ...options,
          operations,
          loads: load,
          largeBytes: large * MiB,
          signal,
          progress,
        };
        const report = await withProgress(
          () => step,
          () => withCluster(command, (cluster) => bench(cluster, processUser(), settings)),
        );
        await (json ? printJson(report) : print(tableOf(report)));
      },
    );
}
