import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { DirPathClient } from '../../client/index.ts';
import type { Release } from '../release/build.ts';
import type { OpenFile, VolumeUsage } from './manifest.ts';
import type { TreeSource } from './tree.ts';

// biome-ignore lint/suspicious/noExplicitAny: a release is built after types have been checked
type Untyped = any;

/** The modules of 69d5426 that are used here. A release that has moved them needs its own list. */
const MODULES = [
  'client/archive/directory-ref',
  'client/client',
  'client/cluster',
  'client/connect',
  'client/paths',
  'core/keyring',
  'core/protocol/delegation-operations',
  'core/protocol/mds-operations',
  'core/protocol/osd-operations',
  'core/protocol/placement-operations',
  'core/protocol/session-operations',
  'core/protocol/volume-operations',
  'core/protocol/xattr-operations',
  'core/system-environment',
];
const TIMEOUT_MS = 240_000;
const READ_AND_WRITE = 6;

export const ROOT_USER = { uid: 0, gid: 0 };

export interface Granted {
  id: number;
  grant: Buffer;
}

export interface Shard extends Granted {
  shard: number;
  slot: number;
}

export const granted = ({ id, grant }: OpenFile): Granted => ({
  id,
  grant: Buffer.from(grant, 'base64'),
});

async function loadExports(release: Release): Promise<Untyped> {
  const urls = MODULES.map((name) => pathToFileURL(join(release.directory, 'dist', `${name}.js`)));
  return Object.assign({}, ...(await Promise.all(urls.map(({ href }) => import(href)))));
}

/**
 * A release's client, with the calls that only its mount, its operator or its provisioner make. It
 * writes the fixture. Against today's servers it reaches what today's library has no call for.
 */
export class ReleasedClient implements TreeSource {
  readonly fs: DirPathClient;
  readonly #exports: Untyped;
  readonly #cluster: Untyped;
  readonly #walker: Untyped;

  /** With `atMs`, it sees the file system as it was then. */
  static async open(release: Release, connection: string, atMs?: number): Promise<ReleasedClient> {
    const exports = await loadExports(release);
    const cluster = await exports.openCluster(connection, TIMEOUT_MS);
    cluster.atMs = atMs;
    return new ReleasedClient(exports, cluster);
  }

  /** With the cluster key, which lies beside the connection file. */
  static async openAsOperator(release: Release, connection: string): Promise<ReleasedClient> {
    const exports = await loadExports(release);
    const keyFile = join(dirname(connection), 'cluster.key');
    const keyring = exports.parseKeyring(await readFile(keyFile, 'utf8'), keyFile);
    const parsed = JSON.parse(await readFile(connection, 'utf8'));
    const keys = { current: exports.peerKeyOf(keyring) };
    const cluster = await exports.Cluster.open(
      exports.systemEnvironment,
      parsed,
      TIMEOUT_MS,
      {},
      keys,
    );
    return new ReleasedClient(exports, cluster);
  }

  private constructor(exports: Untyped, cluster: Untyped) {
    this.#exports = exports;
    this.#cluster = cluster;
    this.#walker = exports.rootWalker(cluster).exact;
    this.fs = new exports.DirPathClient(cluster, ROOT_USER, 'none');
  }

  /** Unlike `fs`, it takes leases on what it reads repeatedly. */
  get caching(): DirPathClient {
    return new this.#exports.DirPathClient(this.#cluster, ROOT_USER);
  }

  call<Result = unknown>(operation: string, args: object): Promise<Result> {
    return this.#cluster.call(this.#exports[operation], args);
  }

  /** The first request of the named client. Sending it again is a retry. */
  createOnce(client: string, directory: Shard, name: string): Promise<{ found: Granted }> {
    const { version, slots, members } = this.#cluster.table('mds');
    const primary = members.find(({ id }: Untyped) => id === slots[directory.slot].primary);
    const args = {
      directory,
      name: Buffer.from(name),
      mode: 0o644,
      access: 0,
      exclusive: true,
      data: Buffer.alloc(0),
    };
    const requestId = [client, 1, false, []];
    return this.#cluster.pool.call(primary, 'request', 'create', [version, args, requestId]);
  }

  /** It is renewed until the client is closed. */
  session(): Promise<string> {
    return this.#cluster.session.id();
  }

  async openFile(path: string): Promise<OpenFile> {
    const { id, grant } = await this.#walker.node(
      this.#exports.parsePath(path),
      true,
      READ_AND_WRITE,
    );
    return { id, grant: grant.toString('base64') };
  }

  async shardsOf(path: string): Promise<[Shard, ...Shard[]]> {
    return this.#cluster.locateAll(await this.#walker.directory(this.#exports.parsePath(path)));
  }

  async volumeUsage(path: string): Promise<VolumeUsage | null> {
    const [{ id, grant }] = await this.shardsOf(path);
    return this.call('volumeUsage', { directory: { id, grant } });
  }

  async setXattr(path: string, name: string, value: Buffer): Promise<void> {
    const { kind, node } = await this.#find(path);
    const args = { node, name: Buffer.from(name, 'latin1'), value };
    await this.#cluster.call(this.#exports.setXattr[kind], args);
  }

  readonly xattrsOf = async (path: Buffer): Promise<Record<string, string>> => {
    const { kind, node, hasXattrs } = await this.#find(path);
    if (!hasXattrs) return {};
    const pairs: [Buffer, Buffer][] = await this.#cluster.call(this.#exports.getXattrs[kind], {
      node,
    });
    return Object.fromEntries(
      pairs.map(([name, value]) => [name.toString('latin1'), value.toString('hex')]),
    );
  };

  /** As if its process had died: the session is not ended. */
  close(): void {
    this.#cluster.close();
  }

  async #find(path: string | Buffer): Promise<{ kind: string; node: Granted; hasXattrs: boolean }> {
    const found = await this.#walker.node(this.#exports.parsePath(path), false);
    const { id, grant, hasXattrs } = found;
    return { kind: 'attributes' in found ? 'file' : 'directory', node: { id, grant }, hasXattrs };
  }
}
