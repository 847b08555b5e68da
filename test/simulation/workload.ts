import { hasCode } from '../../core/errors.ts';
import { Arguments } from './arguments.ts';
import type { History } from './checks/history.ts';
import type { Session, SimulatedCluster } from './cluster/cluster.ts';
import * as files from './model/file-operations.ts';
import * as linux from './model/linux-operations.ts';
import * as names from './model/name-operations.ts';
import { OK, type Operation } from './model/operation.ts';

/** Each call of unknown outcome multiplies the orders that the check has to try. */
const MAX_UNKNOWN_OUTCOMES = 3;
/** A node's number has to fit in its permission bits. */
const MAX_CALLS = 0o777;

type Mix = { weight: number; make(pick: Arguments): Operation }[];

const TAKEN: ('file' | 'directory')[] = ['file', 'file', 'directory'];

const GROWTH: Mix = [
  { weight: 2, make: (pick) => names.mkdir(pick.path('free'), pick.number()) },
  { weight: 2, make: (pick) => files.create(pick.path('free'), pick.number(), pick.cells(0, 4)) },
];

const MIX: Mix = [
  ...GROWTH,
  { weight: 1.5, make: (pick) => names.remove('rmdir', pick.path('directory')) },
  { weight: 1.5, make: (pick) => names.remove('unlink', pick.path('file')) },
  { weight: 2, make: (pick) => names.link(pick.path('file'), pick.path('free')) },
  {
    weight: 3,
    make: (pick) =>
      names.rename(
        pick.path('file'),
        pick.path(pick.random.pick(['free', 'file'])),
        pick.random.chance(0.8),
      ),
  },
  {
    weight: 2,
    make: (pick) =>
      names.rename(
        pick.path('directory'),
        pick.path(pick.random.pick(['free', 'free', 'directory'])),
        true,
      ),
  },
  {
    weight: 2.5,
    make: (pick) =>
      linux.exchange(pick.path(pick.random.pick(TAKEN)), pick.path(pick.random.pick(TAKEN))),
  },
  {
    weight: 1,
    make: (pick) =>
      linux.whiteOut(
        pick.path(pick.random.pick(TAKEN)),
        pick.path(pick.random.pick(['free', 'free', ...TAKEN])),
        pick.number(),
        pick.random.chance(0.8),
      ),
  },
  { weight: 1, make: (pick) => linux.publish(pick.path('free'), pick.number(), pick.cells(1, 6)) },
  { weight: 1, make: (pick) => names.list(pick.random.pick(['', pick.path('directory')])) },
  { weight: 1, make: (pick) => files.append(pick.path('free'), pick.cells(1, 2), pick.number()) },
  { weight: 4, make: (pick) => files.append(pick.path('file'), pick.cells(1, 2)) },
  {
    weight: 3,
    make: (pick) => files.write(pick.path('file'), pick.random.integer(0, 8), pick.cells(1, 3)),
  },
  { weight: 0.5, make: (pick) => files.truncate(pick.path('file'), pick.random.integer(0, 6)) },
  { weight: 3, make: (pick) => files.read(pick.path('file')) },
  {
    weight: 2,
    make: (pick) => files.stat(pick.path(pick.random.pick(['file', 'file', 'directory']))),
  },
];

/**
 * Clients that mostly idle, and work in bursts when they are stirred: calls are cheapest where
 * nothing can go wrong.
 */
export class Workload {
  readonly sessions = new Set<Session>();
  readonly #cluster: SimulatedCluster;
  readonly #history: History;
  readonly #arguments: Arguments;
  readonly #mix: Mix;
  readonly #clients: Promise<void>[];
  readonly #idle = new Set<(calls: number) => void>();
  #calls = 0;
  #unknown = 0;
  #stopped = false;

  constructor(cluster: SimulatedCluster, history: History, isIdle = false) {
    const { random, fail } = cluster.scheduler;
    this.#cluster = cluster;
    this.#history = history;
    this.#arguments = new Arguments(random);
    // Each run has its own favourites, which goes deeper than one even mix.
    this.#mix = MIX.map(({ weight, make }) => ({
      weight: weight * random.pick([0.3, 1, 1, 4]),
      make,
    }));
    this.#clients = Array.from({ length: isIdle ? 0 : random.integer(3, 4) }, (_, at) =>
      this.#live(`client-${at}`).catch(fail),
    );
  }

  stir(calls: number): void {
    for (const wake of [...this.#idle]) wake(calls);
  }

  /** Resolves when the clients are next stirred, or after this long. */
  async stirred(limitMs: number): Promise<void> {
    await this.#rest(limitMs);
  }

  /** A path that the clients are likely to act on. */
  favourite(kind: 'file' | 'directory' | 'free'): string {
    return this.#arguments.path(kind);
  }

  /** True while one more call can be allowed to end without an outcome. */
  mayLoseOutcome(): boolean {
    return this.#unknown < MAX_UNKNOWN_OUTCOMES;
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    this.stir(0);
    await Promise.all(this.#clients);
  }

  async #live(name: string): Promise<void> {
    const { random } = this.#cluster.scheduler;
    while (!this.#stopped) {
      const timeoutMs = this.mayLoseOutcome() && random.chance(0.15) ? 2000 : undefined;
      const session = await this.#cluster.connect(name, timeoutMs).catch((error) => {
        if (!hasCode(error, 'ETIMEDOUT')) throw error;
      });
      if (!session) continue;
      this.sessions.add(session);
      await this.#work(session, timeoutMs !== undefined);
      this.sessions.delete(session);
      session.process.kill();
    }
  }

  async #work(session: Session, impatient: boolean): Promise<void> {
    const { random } = this.#cluster.scheduler;
    for (let calls = 4; !this.#stopped && session.process.alive; calls--) {
      if (calls <= 0 || this.#calls >= MAX_CALLS) {
        calls = (await this.#rest(random.between(100, 2000))) + 1;
        continue;
      }
      const mix = this.#arguments.sparse && random.chance(0.7) ? GROWTH : this.#mix;
      const operation = random.weighted(mix).make(this.#arguments);
      this.#calls++;
      const outcome = await this.#history.perform(session, operation);
      if (outcome === OK) this.#arguments.learn(operation);
      if (outcome !== undefined) continue;
      if (!impatient && session.process.alive)
        throw new Error(`${operation.title} got no answer within a minute`);
      this.#unknown++;
      return;
    }
  }

  /** Resolves with the number of calls to make next. */
  #rest(durationMs: number): Promise<number> {
    return new Promise((resolve) => {
      const wake = (calls: number): void => {
        this.#idle.delete(wake);
        resolve(calls);
      };
      this.#idle.add(wake);
      this.#cluster.scheduler.after(durationMs, () => wake(1));
    });
  }
}
