import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { kill, until } from '../../failure/rig.ts';
import type { Release } from '../../release/build.ts';
import { runReleased } from '../../release/command.ts';
import { serversIn } from '../fixture.ts';
import { ReleasedClient } from '../released-client.ts';
import { readStoredData } from '../stored-data.ts';
import { writeLastingSecret } from './certificate.ts';

/**
 * The tables record the servers' addresses, and a copy of the fixture tries those until it has new
 * tables. So they are on a loopback address of their own, and below the ports that Linux hands out.
 */
const HOST = '127.69.54.26';
const FIRST_PORT = 17_400;
const FIRST_SERVERS = ['index-0', 'index-1', 'mds-0', 'mds-1', 'osd-0', 'osd-1'];

const readJson = async (path: string) => JSON.parse(await readFile(path, 'utf8'));

function resourcesOf(rotatedAt: string): string {
  const pool = { clusterRef: { name: 'demo' }, replicas: 2 };
  const specs = {
    DirPathCluster: {
      copies: 2,
      slots: { mds: 4, osd: 2 },
      balancer: { mode: 'Paused' },
      history: { windowSeconds: 3600 },
      security: { tls: { secretName: 'lasting' }, rotatedAt },
    },
    MdsPool: pool,
    OsdPool: pool,
  };
  const apiVersion = 'storage.dirpath.dev/v1alpha1';
  return Object.entries(specs)
    .map(([kind, spec]) => JSON.stringify({ apiVersion, kind, metadata: { name: 'demo' }, spec }))
    .join('\n---\n');
}

/** A local cluster in `ROOT/cluster`, all of whose processes are the release's. */
export class ReleasedCluster {
  readonly root: string;
  readonly directory: string;
  readonly #release: Release;
  readonly #clients: ReleasedClient[] = [];
  #nextPort = FIRST_PORT;

  constructor(release: Release, root: string) {
    this.#release = release;
    this.root = root;
    this.directory = join(root, 'cluster');
  }

  run(...args: string[]): Promise<string> {
    return runReleased(this.#release, this.directory, ...args);
  }

  async create(): Promise<void> {
    await writeLastingSecret(join(this.directory, 'secrets/lasting'));
    for (const name of FIRST_SERVERS) await this.#assignAddress(name);
    await this.run('up', '--detach', '-f', await this.#resourceFile('first'));
    await this.run('wait');
  }

  async addMds(): Promise<void> {
    await this.#assignAddress('mds-2');
    await this.run('scale', 'mds', '3');
    await this.run('wait');
  }

  /** The replaced key is still accepted afterwards. */
  async rotate(): Promise<void> {
    const adminKey = async () => (await readJson(this.#connection)).key;
    const before = await adminKey();
    await this.run('apply', '-f', await this.#resourceFile('second'));
    await until('the key is rotated', async () => (await adminKey()) !== before);
    await this.run('wait');
  }

  async connect(atMs?: number): Promise<ReleasedClient> {
    return this.#keep(await ReleasedClient.open(this.#release, this.#connection, atMs));
  }

  async connectAsOperator(): Promise<ReleasedClient> {
    return this.#keep(await ReleasedClient.openAsOperator(this.#release, this.#connection));
  }

  /** Resolves once LMDB has all that was logged. */
  async flushed(): Promise<void> {
    for (const { name, directory } of await serversIn(this.directory)) {
      await until(
        `${name} has flushed`,
        async () => (await readStoredData(directory)).records.length === 0,
      );
    }
  }

  /** The operator goes first, or it would start the servers again. */
  async kill(): Promise<void> {
    await kill((await readJson(join(this.directory, 'operator.json'))).pid);
    const servers = await serversIn(this.directory);
    const endpoints = servers.map(({ directory }) => readJson(join(directory, 'endpoint.json')));
    await kill(...(await Promise.all(endpoints)).map(({ pid }) => pid));
  }

  disconnect(): void {
    for (const client of this.#clients) client.close();
  }

  async stop(): Promise<void> {
    this.disconnect();
    await this.run('down');
  }

  get #connection(): string {
    return join(this.directory, 'connection.json');
  }

  #keep(client: ReleasedClient): ReleasedClient {
    this.#clients.push(client);
    return client;
  }

  /** The operator gives a server the addresses of its last start. No process can have this pid. */
  async #assignAddress(name: string): Promise<void> {
    const data = join(this.directory, 'servers', `demo-${name}`);
    const address = `${HOST}:${this.#nextPort++}`;
    const httpAddress = `${HOST}:${this.#nextPort++}`;
    await mkdir(data, { recursive: true });
    await writeFile(
      join(data, 'endpoint.json'),
      JSON.stringify({ pid: 2 ** 30, address, httpAddress }),
    );
  }

  async #resourceFile(rotatedAt: string): Promise<string> {
    const file = join(this.root, 'resources.yaml');
    await writeFile(file, resourcesOf(rotatedAt));
    return file;
  }
}
