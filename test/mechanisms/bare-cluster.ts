import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Caching } from '../../client/cluster/cache.ts';
import { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import type { ShardHeat } from '../../core/cluster/report.ts';
import type { Role, Table } from '../../core/cluster/table.ts';
import type { Environment, Socket } from '../../core/environment.ts';
import { keyringOf } from '../../core/security/keyring.ts';
import { clientKey, formatKey, type Key, peerKey } from '../../core/security/keys.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { Server } from '../../node/server/server.ts';
import { type DataDirectory, openDataDirectory } from '../../node/storage/data-directory.ts';

export const SLOTS = 12;
const SIZES = { index: 1, mds: 3, osd: 1 };
const QUIET = { debug() {}, info() {}, warn() {}, error() {} };

export interface User {
  cluster: Cluster;
  fs: DirPathClient;
  /** From now on it hears nothing and says nothing, like a machine that has lost power. */
  silence(): void;
}

/** Servers on real sockets and disks, with no operator, so that a test writes the tables itself. */
export class BareCluster {
  readonly clusterKey = randomBytes(32);
  readonly tables = {} as Record<Role, Table>;
  /** Requests served so far, by `member operation`. */
  readonly served = new Map<string, number>();
  readonly #servers: Server[] = [];
  readonly #disks: DataDirectory[] = [];
  readonly #users: Cluster[] = [];
  #directory = '';

  static async start(): Promise<BareCluster> {
    const cluster = new BareCluster();
    cluster.#directory = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
    for (const tier of ['index', 'mds', 'osd'] as const) await cluster.#startTier(tier);
    await cluster.change('mds', () => {});
    return cluster;
  }

  async change(tier: Role, edit: (table: Table) => void): Promise<void> {
    const table = structuredClone(this.tables[tier]);
    edit(table);
    this.tables[tier] = { ...table, version: table.version + 1 };
    await Promise.all(
      this.#servers.map((server) => server.replica.install(Object.values(this.tables))),
    );
    for (const user of this.#users) user.tables.offer(this.tables[tier]);
  }

  count(operation: string, member = ''): number {
    const matching = [...this.served].filter(
      ([name]) => name.startsWith(member) && name.endsWith(` ${operation}`),
    );
    return matching.reduce((sum, [, count]) => sum + count, 0);
  }

  /** What the servers would tell the balancer of a directory's shards. */
  heatOf(directory: number): ShardHeat[] {
    const shards = this.#servers.flatMap((server) => server.report().load.shards);
    return shards.filter((heat) => heat.directory === directory && heat.shard !== null);
  }

  storedChunks(): number {
    return this.#servers.at(-1).report().entries;
  }

  async user(
    caching: Caching = 'eager',
    key: Key = clientKey(this.clusterKey, 'test'),
  ): Promise<User> {
    let silent = false;
    const connect = (address: string): Socket => {
      const socket = systemEnvironment.network.connect(address);
      return {
        ...socket,
        attach: ({ data, closed }) =>
          socket.attach({ data: (bytes) => silent || data(bytes), closed }),
        write: (pieces) => silent || socket.write(pieces),
      };
    };
    const environment: Environment = {
      ...systemEnvironment,
      network: { ...systemEnvironment.network, connect },
    };
    const connection = {
      format: 1 as const,
      servers: [this.#servers[0].address],
      key: formatKey(key),
    };
    const cluster = await Cluster.open(environment, connection, 240_000);
    this.#users.push(cluster);
    return {
      cluster,
      fs: new DirPathClient(cluster, { uid: 0, gid: 0 }, caching),
      silence: () => (silent = true),
    };
  }

  /** With the cluster key, as the operator has it. */
  operator(): Promise<User> {
    return this.user('fresh', peerKey(this.clusterKey));
  }

  async remove(): Promise<void> {
    for (const user of this.#users) user.close();
    await Promise.all(this.#servers.map((server) => server.stop()));
    await Promise.all(this.#disks.map((disk) => disk.close()));
    await rm(this.#directory, { recursive: true });
  }

  async #startTier(tier: Role): Promise<void> {
    const members: Table['members'] = [];
    for (let number = 0; number < SIZES[tier]; number++) {
      const disk = await openDataDirectory(join(this.#directory, tier + number), tier);
      await disk.recordLevel(SUPPORTED_LEVEL);
      const server = await Server.start({
        role: tier,
        environment: systemEnvironment,
        disk,
        keyring: keyringOf(this.clusterKey),
        listen: '127.0.0.1:0',
        logger: QUIET,
        observe: (name, outcome) =>
          outcome === 'EAGAIN' ||
          this.served.set(`${disk.member} ${name}`, this.count(name, disk.member) + 1),
        failed: (error) => Promise.reject(error),
      });
      this.#disks.push(disk);
      this.#servers.push(server);
      const place = { address: server.address, metricsUrl: '', weight: 1, domain: 'here' };
      members.push({
        id: disk.member,
        name: tier + number,
        pool: 'pool',
        state: 'active',
        ...place,
      });
    }
    const slots = Array.from({ length: tier === 'index' ? 1 : SLOTS }, (_, slot) => ({
      epoch: 1,
      primary: members[slot % members.length].id,
      backups: members.length > 1 ? [members[(slot + 1) % members.length].id] : [],
      joining: [],
    }));
    const settings = {
      copies: 1 + slots[0].backups.length,
      minCopies: 1,
      moveBytesPerSecond: 2 ** 26,
    };
    this.tables[tier] = {
      format: 1,
      cluster: 'bare',
      tier,
      version: 1,
      featureLevel: SUPPORTED_LEVEL,
      ...settings,
      members,
      slots,
    };
  }
}
