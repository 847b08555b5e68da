import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { clusterStatus, type MemberStatus, type Status } from '../../client/admin/status.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster } from '../../client/library/connect.ts';
import { findMember, inSyncOf, type Role, type Slot } from '../../core/cluster/table.ts';
import { pathsOf } from '../../operator/runtime/local/files.ts';
import { inspect } from '../../operator/runtime/local/processes.ts';
import { waitUntilReady } from '../../operator/runtime/local/waiting.ts';
import { CLI, LocalCluster } from '../support/local-cluster.ts';

export interface Shape {
  mds?: number;
  osd?: number;
  /** Further fields of the DirPathCluster, and of both pools. */
  cluster?: object;
  pools?: object;
}

export const FEW_SLOTS = { slots: { mds: 16, osd: 16 } };

function manifestOf({ mds = 3, osd = 2, cluster, pools }: Shape): string {
  const resource = (kind: string, spec: object): string =>
    JSON.stringify({
      apiVersion: 'storage.dirpath.dev/v1alpha1',
      kind,
      metadata: { name: 'demo' },
      spec,
    });
  return [
    resource('DirPathCluster', { copies: 2, ...cluster }),
    resource('MdsPool', { clusterRef: { name: 'demo' }, replicas: mds, ...pools }),
    resource('OsdPool', { clusterRef: { name: 'demo' }, replicas: osd, ...pools }),
  ].join('\n---\n');
}

export async function until(what: string, holds: () => unknown): Promise<void> {
  for (const deadline = performance.now() + 240_000; !(await holds()); await delay(50))
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`);
}

export async function kill(...pids: number[]): Promise<void> {
  for (const pid of pids) process.kill(pid, 'SIGKILL');
  for (const pid of pids) await until(`${pid} has ended`, async () => !(await inspect(pid)));
}

export interface Child {
  process: ChildProcess;
  ended: Promise<{ code: number | null; output: string }>;
}

/** A local cluster, and ways to harm it. */
export class Rig {
  readonly local: LocalCluster;
  readonly cluster: Cluster;
  readonly client: DirPathClient;
  readonly #shape: Shape;

  static async start(shape: Shape): Promise<Rig> {
    const local = await LocalCluster.start(manifestOf(shape));
    return new Rig(local, await openCluster(local.connectionFile, 240_000), shape);
  }

  private constructor(local: LocalCluster, cluster: Cluster, shape: Shape) {
    this.local = local;
    this.cluster = cluster;
    this.client = new DirPathClient(cluster, { uid: 0, gid: 0 });
    this.#shape = shape;
  }

  status(): Promise<Status> {
    return clusterStatus(this.cluster);
  }

  async members(role?: Role): Promise<MemberStatus[]> {
    return (await this.status()).members.filter(
      (member) => member.pid !== null && (!role || member.role === role),
    );
  }

  /** The names of a slot's in-sync copies, its primary first, by the operator's own table. */
  async copiesOf(tier: Role, slot: number): Promise<string[]> {
    const table = await this.table(tier);
    return inSyncOf(table.slots[slot] as Slot).map((id) => findMember(table, id)?.name as string);
  }

  async table(tier: Role): Promise<ReturnType<Cluster['table']>> {
    return JSON.parse(await readFile(join(this.local.directory, 'tables', `${tier}.json`), 'utf8'));
  }

  async isOut(tier: Role, name: string): Promise<boolean> {
    const table = await this.table(tier);
    return table.slots.every((slot) =>
      inSyncOf(slot).every((id) => findMember(table, id)?.name !== name),
    );
  }

  dataOf(name: string, ...parts: string[]): string {
    return join(this.local.directory, 'servers', name, ...parts);
  }

  async pidOf(name: string): Promise<number> {
    return JSON.parse(await readFile(this.dataOf(name, 'endpoint.json'), 'utf8')).pid;
  }

  async apply({ cluster, pools }: Shape): Promise<void> {
    const shape = { ...this.#shape, cluster: { ...this.#shape.cluster, ...cluster }, pools };
    await this.local.run('apply', '-f', await this.local.manifest(manifestOf(shape)));
  }

  /** Every slot has its copies again, and nothing is moving. */
  async healed(): Promise<void> {
    await until('the cluster is healthy', async () => {
      const { healthy, moves } = await this.status();
      return healthy && moves === 0;
    });
    await waitUntilReady(pathsOf(this.local.directory), { timeoutMs: 240_000 });
  }

  async paused<T>(pids: number[], work: () => Promise<T>): Promise<T> {
    for (const pid of pids) process.kill(pid, 'SIGSTOP');
    try {
      return await work();
    } finally {
      for (const pid of pids) if (await inspect(pid)) process.kill(pid, 'SIGCONT');
    }
  }

  /** Meanwhile nothing is restarted or failed over. */
  async withoutOperator<T>(work: () => Promise<T>): Promise<T> {
    return this.paused([await this.local.operatorPid()], work);
  }

  /** The operator then starts a new member under each name. */
  destroy(...names: string[]): Promise<void> {
    return this.withoutOperator(async () => {
      await kill(...(await Promise.all(names.map((name) => this.pidOf(name)))));
      for (const name of names) await this.empty(name);
    });
  }

  empty(name: string): Promise<void> {
    return rm(this.dataOf(name), { recursive: true });
  }

  /**
   * Starts a dead server as our own child, while the operator is paused. It then takes the child
   * for its own.
   */
  async respawn(role: Role, name: string, ...flags: string[]): Promise<Child> {
    const { directory } = this.local;
    const { address, httpAddress } = JSON.parse(
      await readFile(this.dataOf(name, 'endpoint.json'), 'utf8'),
    );
    const args = [
      CLI,
      role,
      '--data',
      this.dataOf(name),
      '--key-file',
      join(directory, 'cluster.key'),
    ];
    const child = spawn(
      process.execPath,
      [...args, '--listen', address, '--http', httpAddress, ...flags],
      {
        detached: true,
      },
    );
    let output = '';
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (bytes) => (output += bytes));
    const ended = once(child, 'close').then(([code]) => ({ code, output }));
    const record = join(directory, 'processes', `${name}.json`);
    await writeFile(
      record,
      JSON.stringify({ ...JSON.parse(await readFile(record, 'utf8')), pid: child.pid }),
    );
    await until(
      `${name} listens`,
      async () => child.exitCode !== null || (await this.pidOf(name)) === child.pid,
    );
    return { process: child, ended };
  }

  restartAsChild(role: Role, name: string, ...flags: string[]): Promise<Child> {
    return this.withoutOperator(async () => {
      await kill(await this.pidOf(name));
      return this.respawn(role, name, ...flags);
    });
  }

  /** Through the spec, as a change of image would. Resolves once every server is a new process. */
  async rollingRestart(): Promise<void> {
    const before = await this.members();
    await this.apply({ cluster: { restartedAt: new Date().toISOString() } });
    for (const { name, pid } of before)
      await until(`${name} restarts`, async () => (await this.pidOf(name)) !== pid);
    await this.healed();
  }

  async remove(): Promise<void> {
    this.cluster.close();
    await this.local.remove();
  }
}
