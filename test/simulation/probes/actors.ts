import { DirPathClient } from '../../../client/library/client.ts';
import type { Session, SimulatedCluster } from '../cluster/cluster.ts';
import type { Random } from '../engine/random.ts';
import type { Workload } from '../workload.ts';

/**
 * Sets clients to work beside the workload, each on a promise of its own. It resolves with its last
 * check.
 */
export type Probe = (actors: Actors) => Promise<(() => Promise<void>) | undefined>;

/**
 * The clients of probes. They are stirred with the workload, and meet the same faults, but do not
 * crash by chance.
 */
export class Actors {
  readonly cluster: SimulatedCluster;
  readonly workload: Workload;
  readonly random: Random;
  readonly #running: Promise<void>[] = [];
  #stopped = false;

  constructor(cluster: SimulatedCluster, workload: Workload) {
    this.cluster = cluster;
    this.workload = workload;
    this.random = cluster.scheduler.random;
  }

  /** It asks for a lease on all that it reads. */
  async connect(name: string): Promise<Session> {
    const session = await this.cluster.connect(`client-${name}`);
    return { ...session, client: new DirPathClient(session.cluster, { uid: 0, gid: 0 }, 'eager') };
  }

  /**
   * Takes a step whenever the workload is stirred, and after a rest of about `restMs`, until it
   * stops or dies.
   */
  repeat(
    { process }: Pick<Session, 'process'>,
    restMs: number,
    step: () => Promise<unknown>,
  ): void {
    const work = async (): Promise<void> => {
      while (!this.#stopped && process.alive) {
        await this.workload.stirred(this.random.between(0.3, 1.7) * restMs);
        if (!this.#stopped) await step();
      }
    };
    const died = new Promise<void>((resolve) => process.onKill.add(resolve));
    this.#running.push(Promise.race([work().catch(this.cluster.scheduler.fail), died]));
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await this.workload.stop();
    await Promise.all(this.#running);
  }
}
