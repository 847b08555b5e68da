import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseTable, tableSchema } from '../../../core/cluster/table.ts';
import { deferred } from '../../../core/concurrency.ts';
import { DirPathError } from '../../../core/errors.ts';
import type { ConnectionFile } from '../../../core/security/connection-file.ts';
import { writeFileDurably } from '../../../core/system/durable-file.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { parseServerName, serverName } from '../../api/names.ts';
import { type Cluster, lostMembersOf, type Pool } from '../../api/resources.ts';
import type { Status } from '../../api/status.ts';
import type { Finding } from '../../plan/findings.ts';
import type { Group, World } from '../../plan/observed-state.ts';
import type { KeyStore, Runtime, TableStore } from '../../runtime.ts';
import { type Paths, readStored, writeStored } from './files.ts';
import { keyFiles } from './key-files.ts';
import { listVolumes, ServerProcess } from './server-process.ts';
import { readSpec, type Spec, updateSpec, withLostMembers } from './spec-store.ts';

/**
 * Only the holder of the directory's lock writes tables, so nothing can come between the compare
 * and the swap.
 */
function tableFiles(paths: Paths): TableStore {
  const store: TableStore = {
    async read(tier) {
      const table = await readStored(join(paths.tables, `${tier}.json`), tableSchema);
      return table && { table: parseTable(table), revision: String(table.version) };
    },
    async swap(table, expected) {
      if ((await store.read(table.tier))?.revision !== expected)
        throw new DirPathError('EAGAIN', 'its file has changed');
      await writeStored(join(paths.tables, `${table.tier}.json`), table);
      return String(table.version);
    },
  };
  return store;
}

/** Runs a cluster as processes on this machine, with all its state in one directory. */
export class LocalRuntime implements Runtime {
  readonly tables: TableStore;
  readonly keys: KeyStore;
  readonly servers: Map<string, ServerProcess>;
  /** By the uid of the resource. It is not stored, so it cannot outlive its operator. */
  readonly statuses = new Map<string, Status>();
  /** Resolves if the directory is removed, or made anew for another cluster. */
  readonly orphaned = deferred();
  readonly #paths: Paths;
  readonly #uid: string;
  readonly #entry: string;

  constructor(paths: Paths, uid: string, entry: string, adopted: ServerProcess[]) {
    this.#paths = paths;
    this.#uid = uid;
    this.#entry = entry;
    this.tables = tableFiles(paths);
    this.keys = keyFiles(paths);
    this.servers = new Map(adopted.map((server) => [server.name, server]));
  }

  async observe(): Promise<World> {
    const spec = await readSpec(this.#paths);
    if (spec?.cluster.metadata.uid !== this.#uid) {
      this.orphaned.resolve();
      throw new DirPathError('ENOENT', 'the cluster has been deleted');
    }
    const { cluster, pools } = spec;
    for (const resource of [cluster, ...pools])
      resource.status = this.statuses.get(resource.metadata.uid);
    const servers = [...this.servers.values()];
    await Promise.all(servers.map((server) => server.check()));
    return {
      cluster,
      pools,
      // Pools cannot be deleted here, only scaled to nothing.
      groups: [],
      instances: new Map(servers.map(({ name, instance }) => [name, instance])),
      endpoints: new Map(
        servers.flatMap(({ name, endpoint }) => (endpoint ? [[name, endpoint]] : [])),
      ),
      volumes: await listVolumes(this.#paths),
      deletedVolumes: [],
      spareVolumes: [],
      lost: new Map(),
    };
  }

  async ensureGroup(group: Group): Promise<void> {
    for (let ordinal = 0; ordinal < group.replicas; ordinal++) {
      const name = serverName(group.name, ordinal);
      if (!this.servers.has(name)) this.servers.set(name, new ServerProcess(this.#paths, name));
    }
    for (const [name, server] of this.servers) {
      const parsed = parseServerName(name);
      if (parsed?.group !== group.name) continue;
      if (parsed.ordinal < group.replicas) await server.ensureRunning(this.#entry, group);
      else if (server.process) await server.askToStop();
      else this.servers.delete(name);
    }
  }

  async restart(name: string, revision: string): Promise<boolean> {
    const server = this.servers.get(name);
    if (!server?.process || server.instance.revision === revision) return false;
    await server.askToStop();
    return true;
  }

  /** A local cluster is deleted by removing its directory. */
  async retainVolumes(): Promise<void> {}

  /** Local volumes are directories, which have no size. */
  async expandVolumes(): Promise<Finding[]> {
    return [];
  }

  /** No node is ever lost here. */
  async deleteVolume(): Promise<boolean> {
    return false;
  }

  async releaseVolume(): Promise<void> {}

  /** Nothing but the operator stops local servers on purpose. */
  async limitDisruption(): Promise<void> {}

  async publishConnection(connection: ConnectionFile): Promise<void> {
    const text = `${JSON.stringify(connection, null, 2)}\n`;
    if (text === (await unlessMissing(readFile(this.#paths.connection, 'utf8')))) return;
    await writeFileDurably(this.#paths.connection, text);
  }

  async withdrawOrder(observed: Cluster): Promise<void> {
    const done = lostMembersOf(observed);
    await updateSpec(this.#paths, (stored) => {
      const spec = stored as Spec;
      return withLostMembers(
        spec,
        lostMembersOf(spec.cluster).filter((id) => !done.includes(id)),
      );
    });
  }

  async writeStatus(resource: Cluster | Pool, status: Status): Promise<void> {
    this.statuses.set(resource.metadata.uid, status);
  }

  /** The log and the status page have it already. */
  record(): void {}
}
