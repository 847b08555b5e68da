import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { write } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { CACHE_SIZES, cacheBytesOf } from '../../core/admin/csi.ts';
import { deferred } from '../../core/concurrency.ts';
import { MAX_TIMEOUT_MS } from '../../core/limits.ts';
import { tuneProcess } from '../../core/system/tuning.ts';
import { bytesOf } from '../common/arguments.ts';
import { failureLine } from '../common/failure.ts';
import { withCluster } from '../common/locate.ts';

interface Options {
  path: string;
  detach?: boolean;
  readOnly?: boolean;
  allowOther?: boolean;
  delegation: boolean;
  cacheSize?: number;
  http?: string;
}

function cacheSize(text: string): number {
  const bytes = cacheBytesOf(text);
  if (bytes === undefined) throw new InvalidArgumentError(`Give ${CACHE_SIZES}.`);
  return bytes;
}

/** Marks the process that `--detach` leaves behind. */
const DETACHED = 'DIRPATH_MOUNT_DETACHED';

/** Runs the same command in a session of its own, and returns once that has mounted. */
async function detach(): Promise<void> {
  if (process.argv.some((argument) => argument.includes('\ufffd')))
    throw new Error('with --detach the arguments must be valid UTF-8; run it in the foreground');
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...process.env, [DETACHED]: '1' },
  });
  let complaint = '';
  child.stderr.on('data', (text) => {
    complaint += text;
  });
  const mounted = await Promise.race([
    once(child.stdout, 'data').then(() => true),
    once(child, 'close').then(() => false),
  ]);
  if (!mounted)
    throw new Error(
      complaint.trim().replace(/^dirpath: /, '') || 'the mount ended before it was ready',
    );
  child.stdout.destroy();
  child.stderr.destroy();
  child.unref();
}

async function serve(
  given: string,
  { path, readOnly = false, allowOther = false, delegation, cacheSize: cacheBytes, http }: Options,
  command: Command,
): Promise<void> {
  const { checkMountPoint } = await import('../../client/mount/kernel/mount-point.ts');
  const { mount } = await import('../../client/mount/mount.ts');
  const directory = await checkMountPoint(given);
  tuneProcess('chunks');
  // A log that nobody reads any more must not end the mount.
  process.stderr.on('error', () => {});
  const warn = (message: string): void => void process.stderr.write(failureLine(message));
  // Only if it is asked for, since a node may run hundreds of mounts.
  const metrics =
    http === undefined
      ? undefined
      : await (await import('../../client/mount/metrics.ts')).serveMountMetrics(http);
  await withCluster(
    command,
    async (cluster) => {
      // This process must never wait for its own mount, nor keep another busy.
      process.chdir('/');
      const signalled = deferred();
      const onAttach = (): void => {
        for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
          process.on(signal, () => signalled.resolve());
      };
      const mounted = await mount(cluster, {
        directory,
        path: bytesOf(path),
        readOnly,
        allowOther,
        delegation,
        warn,
        onAttach,
        metrics,
      });
      // Not through `process.stdout`, whose errors end the process: the parent may be gone.
      if (process.env[DETACHED]) write(1, 'mounted\n', () => {});
      await Promise.race([signalled.promise, mounted.unmounted]);
      await mounted.stop();
    },
    MAX_TIMEOUT_MS,
    { cacheBytes },
  );
  process.exit(0);
}

export function addMountCommand(program: Command): void {
  program
    .command('mount')
    .description(
      'mount the file system on a local directory, until it is unmounted or this is interrupted',
    )
    .argument('<directory>', 'the mount point')
    .option('--detach', 'return once it is mounted, and serve it in the background')
    .option('--read-only', 'refuse every change')
    .option('--allow-other', 'let other users of this machine in, as far as modes allow')
    .option(
      '--no-delegation',
      'make every change to a name or to attributes durable before it returns, at a cost in speed',
    )
    .option(
      '--cache-size <size>',
      'the memory for cached names and attributes (default: 64Mi)',
      cacheSize,
    )
    .option('--path <directory>', 'the directory of the cluster to mount', '/')
    .option('--http <host:port>', 'where it serves /metrics; or the absolute path of a Unix socket')
    .action((directory: string, options: Options, command: Command) =>
      options.detach && !process.env[DETACHED] ? detach() : serve(directory, options, command),
    );
}
