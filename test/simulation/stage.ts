import type { Role, Slot, Table } from '../../core/cluster/table.ts';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { checkAftermath } from './checks/aftermath.ts';
import { History } from './checks/history.ts';
import { type Session, type Shape, SimulatedCluster } from './cluster/cluster.ts';
import type { Pod } from './cluster/pod.ts';
import { Resharder } from './cluster/resharder.ts';
import type { Scheduler } from './engine/scheduler.ts';
import { mkdir, remove } from './model/name-operations.ts';
import { OK, type Operation } from './model/operation.ts';

/** A converged cluster with one client, for a script to act on. */
export class Stage {
  readonly cluster: SimulatedCluster;
  readonly session: Session;
  readonly history: History;
  readonly resharder: Resharder;
  /** Directories get the ids 1, 2, 3 and so on, as long as the index keeps its primary. */
  #nextDirectory = 1;

  static async set(scheduler: Scheduler, shape: Shape): Promise<Stage> {
    const cluster = new SimulatedCluster(scheduler, shape);
    await cluster.converge();
    return new Stage(cluster, await cluster.connect('client'));
  }

  private constructor(cluster: SimulatedCluster, session: Session) {
    this.cluster = cluster;
    this.session = session;
    this.resharder = new Resharder(cluster);
    this.history = new History(cluster.scheduler);
  }

  /** Each must succeed, unless the client dies. */
  async perform(...operations: Operation[]): Promise<void> {
    for (const operation of operations) {
      const outcome = await this.history.perform(this.session, operation);
      if (outcome !== OK && this.session.process.alive)
        throw new Error(`${operation.title} gave ${outcome}`);
    }
  }

  /** Uses up ids, at a free path, until the next directory will be in this MDS slot. */
  async aimAt(slot: number, path: string): Promise<void> {
    for (
      ;
      slotOfDirectory(this.#nextDirectory, this.cluster.shape.spec.slots.mds) !== slot;
      this.#nextDirectory++
    )
      await this.perform(mkdir(path, this.#nextDirectory), remove('rmdir', path));
  }

  async mkdirIn(slot: number, path: string): Promise<void> {
    await this.aimAt(slot, path);
    await this.perform(mkdir(path, this.#nextDirectory++));
    const { id } = await this.session.client.stat(path);
    if (slotOfDirectory(id, this.cluster.shape.spec.slots.mds) !== slot)
      throw new Error(`${path} missed slot ${slot}`);
  }

  slot(tier: Role, number: number): Slot {
    return (this.cluster.api.tables[tier] as Table).slots[number] as Slot;
  }

  podOf(member: string | undefined): Pod {
    return [...this.cluster.pods.values()].find(({ volume }) => volume.member === member) as Pod;
  }

  check(): Promise<void> {
    return checkAftermath(this.cluster, this.history);
  }
}
