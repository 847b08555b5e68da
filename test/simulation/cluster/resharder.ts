import type { Shard } from '../../../core/filesystem/shards.ts';
import { describeDirectories, reshard } from '../../../core/protocol/placement-operations.ts';
import { Router } from '../../../core/routing/router.ts';
import { TableCache } from '../../../core/routing/table-cache.ts';
import type { ConnectionFile } from '../../../core/security/connection-file.ts';
import { peerKey } from '../../../core/security/keys.ts';
import { ConnectionPool } from '../../../core/wire/pool.ts';
import type { Process } from '../engine/process.ts';
import type { SimulatedCluster } from './cluster.ts';

const TIMEOUT_MS = 20_000;

export type Action = 'split' | 'merge' | 'move';

/** Asks for reshards as the balancer does, but when the script says so. */
export class Resharder {
  readonly process: Process;
  readonly router: Router;

  constructor(cluster: SimulatedCluster) {
    this.process = cluster.spawn(cluster.machine('resharder'));
    const { environment } = this.process;
    const pool = new ConnectionPool(environment, peerKey(cluster.clusterKey));
    const cache = new TableCache(environment, pool, (cluster.connection as ConnectionFile).servers);
    for (const table of Object.values(cluster.api.tables)) cache.offer(table);
    this.router = new Router(environment, pool, cache, TIMEOUT_MS);
  }

  /** Undefined if there is no such directory. */
  async describe(directory: number | string): Promise<{ id: number; shards: Shard[] } | undefined> {
    const named =
      typeof directory === 'number'
        ? directory
        : directory
            .split('/')
            .slice(1)
            .map((name) => Buffer.from(name));
    return (await this.router.call(describeDirectories, { directories: [named] }))[0] ?? undefined;
  }

  /** `index` counts around the directory's shards. */
  async change(
    directory: number | string,
    index: number,
    action: Action,
    to?: number,
  ): Promise<boolean> {
    const { id, shards = [] } = (await this.describe(directory)) ?? {};
    const shard = shards[index % shards.length];
    return (
      id !== undefined &&
      shard !== undefined &&
      this.router.call(reshard, { directory: id, shard, action, to })
    );
  }
}
