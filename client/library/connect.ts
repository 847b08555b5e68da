import { type ConnectionFile, parseConnectionFile } from '../../core/security/connection-file.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { readTextFile } from '../../core/text.ts';
import { type CacheOptions, Cluster } from '../cluster/cluster.ts';
import { KeyInFile } from '../cluster/key-in-file.ts';
import { DirPathClient, type User } from './client.ts';

export interface ConnectOptions extends CacheOptions {
  /** Whose permissions apply. By default, this process's user and groups. */
  user?: User;
  /**
   * How long one request may wait for a move or a failover: 60 s by default, 10 minutes at most.
   */
  timeoutMs?: number;
}

export function processUser(): User {
  return {
    uid: process.getuid?.() ?? 0,
    gid: process.getgid?.() ?? 0,
    groups: process.getgroups?.() ?? [],
  };
}

export async function openCluster(
  connection: string | ConnectionFile,
  timeoutMs?: number,
  caching?: CacheOptions,
): Promise<Cluster> {
  if (typeof connection !== 'string')
    return Cluster.open(
      systemEnvironment,
      parseConnectionFile(JSON.stringify(connection), 'the argument'),
      timeoutMs,
      caching,
    );
  const parsed = parseConnectionFile(await readTextFile(connection), connection);
  return Cluster.open(
    systemEnvironment,
    parsed,
    timeoutMs,
    caching,
    new KeyInFile(connection, parsed),
  );
}

/**
 * `connection` is the path of a `connection.json`, or its parsed content. Only a path follows
 * rotations.
 */
export async function connect(
  connection: string | ConnectionFile,
  options: ConnectOptions = {},
): Promise<DirPathClient> {
  return new DirPathClient(
    await openCluster(connection, options.timeoutMs, options),
    options.user ?? processUser(),
  );
}
