import {
  inSyncOf,
  type Role,
  type Slot,
  type Table,
  type Tables,
} from '../../../core/cluster/table.ts';
import { DirPathError } from '../../../core/errors.ts';
import { keyringOf } from '../../../core/security/keyring.ts';
import { parseServerName, type ServerName, serverName } from '../../../operator/api/names.ts';
import type { Group, World } from '../../../operator/plan/observed-state.ts';
import type { Runtime } from '../../../operator/runtime.ts';
import type { Process } from '../engine/process.ts';
import type { SimulatedCluster } from './cluster.ts';
import { Pod } from './pod.ts';

const describe = ({ epoch, primary, backups, joining, leaving }: Slot, number: number): string =>
  `${number}@${epoch} ${[primary, ...backups, ...joining.map((id) => `+${id}`), ...(leaving ? [`-${leaving}`] : [])]}`;

/** Stands in for Kubernetes: it stores the tables, and runs the pods that operators ask for. */
export class ApiServer {
  readonly tables: Tables = {};
  /** While above 0, half of the calls fail, some of them after they took effect. */
  outages = 0;
  /** Called after each swap. */
  readonly watchers = new Set<() => void>();
  readonly #cluster: SimulatedCluster;

  constructor(cluster: SimulatedCluster) {
    this.#cluster = cluster;
  }

  runtimeFor(operator: Process): Runtime {
    const call = <T>(work: () => T): Promise<T> => this.#call(operator, work);
    const keyring = keyringOf(this.#cluster.clusterKey);
    const nothing = async (): Promise<void> => {};
    let seen = new Map<string, number>();
    const ifUnchanged = (name: string, change: (pod: Pod) => void): Promise<void> => {
      const version = seen.get(name);
      return call(() => {
        const pod = this.#cluster.pods.get(name) as Pod;
        if (pod.version !== version) throw new DirPathError('EAGAIN', 'the pod has changed');
        change(pod);
      });
    };
    return {
      tables: {
        bytesPerSecond: this.#cluster.shape.tableBytesPerSecond,
        read: (tier) => call(() => this.#read(tier)),
        swap: (table, expected) => call(() => this.#swap(table, expected)),
      },
      observe: () =>
        call(() => {
          seen = new Map([...this.#cluster.pods].map(([name, { version }]) => [name, version]));
          return this.#observe();
        }),
      keys: {
        tlsByDefault: false,
        read: async () => keyring,
        write: nothing,
        readTlsSecret: async () => undefined,
      },
      ensureGroup: async (group) => this.#scale(group),
      restart: (name) => call(() => this.#cluster.pods.get(name)?.terminate() ?? false),
      retainVolumes: nothing,
      expandVolumes: async () => [],
      // A claim does not change when its node returns, so nothing refuses a late call.
      deleteVolume: (name) => call(() => this.#deleteClaim(this.#cluster.pods.get(name) as Pod)),
      releaseVolume: (name) => ifUnchanged(name, (pod) => pod.release()),
      limitDisruption: nothing,
      publishConnection: async (connection) => {
        this.#cluster.connection = connection;
      },
      withdrawOrder: nothing,
      writeStatus: nothing,
      record() {},
    };
  }

  /** The call takes effect even if its caller has died meanwhile. */
  #call<T>(caller: Process, work: () => T): Promise<T> {
    const { scheduler } = this.#cluster;
    const failIfDown = (): void => {
      if (this.outages > 0 && scheduler.random.chance(0.3))
        throw new DirPathError('EAGAIN', 'the API server is down');
    };
    return new Promise((resolve, reject) => {
      const answer = (settle: () => void): unknown =>
        caller.after(scheduler.random.between(1, 5), settle, 'api');
      scheduler.after(scheduler.random.between(1, 5), () => {
        try {
          failIfDown();
          const result = work();
          failIfDown();
          answer(() => resolve(result));
        } catch (error) {
          answer(() => reject(error));
        }
      });
    });
  }

  #read(tier: Role): { table: Table; revision: string } | undefined {
    const table = this.tables[tier];
    return table && { table, revision: String(table.version) };
  }

  #swap(table: Table, expected: string | undefined): string {
    const { lostMembers, scheduler } = this.#cluster;
    if (this.#read(table.tier)?.revision !== expected)
      throw new DirPathError('EAGAIN', 'the table has changed');
    // An operator that has not yet noticed a destroyed volume may drop the other copies. No design
    // survives that.
    if (table.slots.some((slot) => inSyncOf(slot).every((id) => lostMembers.has(id))))
      throw new DirPathError('EAGAIN', 'the table relies on a destroyed volume alone');
    this.tables[table.tier] = table;
    const down = table.members.flatMap(({ id, state }) =>
      state === 'down' ? ` (${id} is down)` : [],
    );
    scheduler.note(
      'api',
      `${table.tier} table ${table.version}: ${table.slots.map(describe).join(' | ')}${down}`,
    );
    for (const { directory, members } of table.readers ?? [])
      scheduler.note('api', `readers of ${directory}: ${members}`);
    for (const watcher of this.watchers) watcher();
    return String(table.version);
  }

  #deleteClaim(pod: Pod): true {
    pod.claimDeleted = true;
    if (!pod.instance) pod.release();
    return true;
  }

  #observe(): World {
    const pods = [...this.#cluster.pods.values()];
    return {
      ...this.#cluster.resources(),
      groups: [],
      instances: new Map(
        pods.flatMap(({ name, instance }) => (instance ? [[name, { ...instance }]] : [])),
      ),
      endpoints: new Map(pods.map(({ name, address }) => [name, { address, metricsUrl: '' }])),
      volumes: pods.filter((pod) => !pod.claimDeleted).map(({ name }) => name),
      deletedVolumes: pods.filter((pod) => pod.claimDeleted).map(({ name }) => name),
      spareVolumes: pods.filter((pod) => pod.hasSpareVolume).map(({ name }) => name),
      lost: new Map(pods.filter((pod) => pod.isLost).map(({ name }) => [name, 'its node is lost'])),
    };
  }

  #scale({ name: group, replicas, pattern, spares }: Group): void {
    const { pods } = this.#cluster;
    for (let ordinal = 0; ordinal < replicas || pods.has(serverName(group, ordinal)); ordinal++) {
      const name = serverName(group, ordinal);
      const pod =
        pods.get(name) ?? new Pod(this.#cluster, name, parseServerName(name) as ServerName);
      pods.set(name, pod);
      if (spares.includes(name)) pod.hasSpareVolume = true;
      pod.want(ordinal < replicas ? pattern?.revision : undefined);
    }
  }
}
