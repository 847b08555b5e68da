import { readFile } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { clusterStatus, type MemberStatus } from '../../client/admin/status.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster, processUser } from '../../client/library/connect.ts';
import type { Table } from '../../core/cluster/table.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { pathsOf } from '../../operator/runtime/local/files.ts';
import { anyOf, Load } from '../../test/balance/load.ts';
import { manifestOf } from '../../test/balance/manifest.ts';
import { LocalCluster } from '../../test/support/local-cluster.ts';
import type { Cgroups } from './cgroups.ts';

/** Of an MDS of the mean weight. */
export const CORES = 0.15;
export const IN_FLIGHT = 512;
const DIRECTORIES = 1024;

export interface Directory {
  path: string;
  /** The path of its one file. */
  file: string;
  slot: number;
}

export interface Setup {
  weights: number[];
  balancer?: object;
}

function manifestFor({ weights, balancer }: Setup): string {
  const pools = weights.map((weight, at) => [`p${at}`, { replicas: 1, weight }]);
  return manifestOf({ copies: 1, balancer }, Object.fromEntries(pools));
}

/** A local cluster with one copy, default settings and a client that caches only paths. */
export class Rig {
  readonly client: DirPathClient;
  readonly cluster: Cluster;
  readonly local: LocalCluster;
  readonly directories: Directory[] = [];
  readonly #setup: Setup;
  readonly #cgroups: Cgroups;
  readonly #others: Cluster[] = [];
  #limited: number[] = [];

  static async start(cgroups: Cgroups, setup: Setup): Promise<Rig> {
    const local = await LocalCluster.start(manifestFor(setup));
    return new Rig(cgroups, setup, local, await openCluster(local.connectionFile));
  }

  private constructor(cgroups: Cgroups, setup: Setup, local: LocalCluster, cluster: Cluster) {
    this.#cgroups = cgroups;
    this.#setup = setup;
    this.local = local;
    this.cluster = cluster;
    this.client = new DirPathClient(cluster, processUser(), 'none');
  }

  /**
   * Makes the directories, lets the compiler warm up on `warm` or on reads, and only then sets the
   * quotas.
   */
  async prepare(
    warm = () => this.readAny(this.directories),
    requestsPerMember = 20_000,
  ): Promise<void> {
    await forEachParallel(Array(DIRECTORIES).keys(), 64, async (number) => {
      const path = `/d${number}`;
      const file = `/d${number}/f`;
      await this.client.mkdir(path);
      await this.client.writeFile(file, '');
      const slot = slotOfDirectory(
        (await this.client.stat(path)).id,
        this.cluster.table('mds').slots.length,
      );
      this.directories.push({ path, file, slot });
    });
    const load = new Load(IN_FLIGHT, warm);
    while (load.running && load.done < requestsPerMember * this.#setup.weights.length)
      await delay(100);
    await load.stop();
    const members = await this.members();
    const mean = members.reduce((sum, { weight }) => sum + weight, 0) / members.length;
    for (const { name, pid, weight } of members)
      this.#cgroups.limit(name, pid as number, (CORES * weight) / mean);
    this.#limited = members.map(({ pid }) => pid as number);
    await this.untilIdle();
  }

  /** With connections of its own. */
  async anotherClient(): Promise<DirPathClient> {
    const cluster = await openCluster(this.local.connectionFile);
    this.#others.push(cluster);
    return new DirPathClient(cluster, processUser(), 'none');
  }

  async untilIdle(): Promise<void> {
    while ((await this.members()).some(({ requestsPerSecond }) => requestsPerSecond > 20))
      await delay(500);
  }

  readAny(directories: Directory[]): Promise<unknown> {
    return this.client.stat(anyOf(directories).file);
  }

  async members(): Promise<MemberStatus[]> {
    return (await clusterStatus(this.cluster)).members.filter(({ role }) => role === 'mds');
  }

  /** As the operator has stored it. */
  async table(): Promise<Table> {
    return JSON.parse(await readFile(`${pathsOf(this.local.directory).tables}/mds.json`, 'utf8'));
  }

  async directoriesOn(pool: number): Promise<Directory[]> {
    const { members, slots } = await this.table();
    const id = members.find((member) => member.pool === `p${pool}`)?.id;
    return this.directories.filter(({ slot }) => slots[slot]?.primary === id);
  }

  /** Returns once the operator has taken it up. */
  async setBalancer(balancer: object): Promise<void> {
    await this.local.run(
      'apply',
      '-f',
      await this.local.manifest(manifestFor({ ...this.#setup, balancer })),
    );
    await this.local.run('wait');
  }

  async remove(): Promise<void> {
    for (const pid of this.#limited) this.#cgroups.release(pid);
    for (const cluster of [this.cluster, ...this.#others]) cluster.close();
    // A signal to the whole process group also ends this command, so `remove` runs it once more.
    await this.local.attempt('down');
    await this.local.remove();
  }
}

export interface Bench {
  withRig<Result>(setup: Setup, work: (rig: Rig) => Promise<Result>): Promise<Result>;
  show(what: string, value: number, target?: { atLeast: number } | { atMost: number }): void;
}

export type Scenario = (bench: Bench) => Promise<void>;

export const FOUR = [1, 1, 1, 1];
export const secondsSince = (startedAt: number): number => (performance.now() - startedAt) / 1000;

/** The rate that the servers can sustain. */
export async function throughput(
  request: () => Promise<unknown>,
  settleSeconds = 3,
  seconds = 10,
): Promise<number> {
  const load = new Load(IN_FLIGHT, request);
  await delay(settleSeconds * 1000);
  const rate = await load.rate(seconds);
  await load.stop();
  return rate;
}
