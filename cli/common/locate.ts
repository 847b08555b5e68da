import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import type { CacheOptions, Cluster } from '../../client/cluster/cluster.ts';
import type { DirPathClient } from '../../client/library/client.ts';
import { DirPathError } from '../../core/errors.ts';
import { type Time, time } from './time.ts';

interface GlobalOptions {
  dir?: string;
  connect?: string;
}

export function clusterDirectory(command: Command): string {
  return resolve(
    command.optsWithGlobals<GlobalOptions>().dir ?? (process.env.DIRPATH_DIR || '.dirpath'),
  );
}

/** Undefined when the command is for the local cluster. A flag wins over the environment. */
export function remoteConnection(command: Command): string | undefined {
  const { connect, dir } = command.optsWithGlobals<GlobalOptions>();
  return connect ?? (dir === undefined ? process.env.DIRPATH_CONNECT || undefined : undefined);
}

/**
 * Spares the user the wait for servers that `dirpath down` has stopped. Servers go on without their
 * operator.
 */
async function checkRunning(directory: string): Promise<void> {
  if (existsSync(join(directory, 'operator.json'))) return;
  const { locate } = await import('../../operator/runtime/local/commands.ts');
  const { findServers } = await import('../../operator/runtime/local/server-process.ts');
  if ((await findServers(await locate(directory))).length > 0) return;
  throw new DirPathError(
    'ENOENT',
    `the cluster in ${directory} is stopped; start it with \`dirpath up\``,
  );
}

async function connectionFile(command: Command): Promise<string> {
  const remote = remoteConnection(command);
  if (remote !== undefined) return remote;
  const directory = clusterDirectory(command);
  const file = join(directory, 'connection.json');
  if (!existsSync(file))
    throw new DirPathError(
      'ENOENT',
      `there is no cluster in ${directory}; run \`dirpath up\`, or give --dir or --connect`,
    );
  await checkRunning(directory);
  return file;
}

export async function withCluster<T>(
  command: Command,
  work: (cluster: Cluster) => Promise<T>,
  timeoutMs?: number,
  caching?: CacheOptions,
): Promise<T> {
  const { openCluster } = await import('../../client/library/connect.ts');
  const cluster = await openCluster(await connectionFile(command), timeoutMs, caching);
  try {
    return await work(cluster);
  } finally {
    await cluster.end();
  }
}

/** With this option, `withClient` reads the file system as it was at that time. */
export const atOption = (): Option =>
  new Option('--at <time>', 'as it was then, such as "10m ago" or "2026-03-01 14:30"').argParser(
    time,
  );

export async function withClient<T>(
  command: Command,
  work: (client: DirPathClient) => Promise<T>,
): Promise<T> {
  const [{ DirPathClient }, { processUser }] = await Promise.all([
    import('../../client/library/client.ts'),
    import('../../client/library/connect.ts'),
  ]);
  const { at } = command.opts<{ at?: Time }>();
  return withCluster(command, async (cluster) => {
    if (at) {
      const { clusterTime } = await import('../../core/protocol/history-operations.ts');
      cluster.atMs = at((await cluster.call(clusterTime, null)).nowMs);
    }
    return work(new DirPathClient(cluster, processUser()));
  });
}
