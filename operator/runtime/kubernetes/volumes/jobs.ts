import { backoffMs, type Environment } from '../../../../core/environment.ts';
import { messageOf } from '../../../../core/errors.ts';

/**
 * A job that has succeeded runs again after this long, which repairs what someone has changed by
 * hand.
 */
export const REPEAT_MS = 5 * 60_000;
export const MAX_PER_LANE = 4;
/** Makes the first delay about a second. */
const FIRST_ATTEMPT = 9;
const MAX_BACKOFF_MS = 30_000;

export interface Job {
  /** Two jobs of one name never run at once. */
  name: string;
  /** When it changes, the job is due at once. */
  input: string;
  /** Jobs of one lane share a limit on how many run at once, so a stuck lane delays no other. */
  lane: string;
  /** What it is trying to do, and for which object. For another purpose, a cause is new again. */
  purpose: string;
  run(): Promise<void>;
  /** Called for a new cause, and now and then for the same one, since Events expire. */
  complain(cause: string): void;
}

interface Progress {
  input: string;
  dueAtMs: number;
  failures: number;
  complaint?: { purpose: string; cause: string; atMs: number };
}

/**
 * Runs jobs in the background, and retries them. Nothing queues: a job that must wait is offered
 * again.
 */
export class Jobs {
  readonly #environment: Environment;
  readonly #progress = new Map<string, Progress>();
  /** The lane of each. */
  readonly #running = new Map<string, string>();

  constructor(environment: Environment) {
    this.#environment = environment;
  }

  /** Takes every job that there is, and starts those that are due. */
  offer(jobs: Job[]): void {
    const names = new Set(jobs.map(({ name }) => name));
    for (const name of this.#progress.keys()) if (!names.has(name)) this.#progress.delete(name);
    const nowMs = this.#environment.clock.monotonicMs();
    const due = jobs.flatMap((job) => {
      const known = this.#progress.get(job.name);
      const progress =
        known?.input === job.input
          ? known
          : { ...known, input: job.input, dueAtMs: nowMs, failures: 0 };
      this.#progress.set(job.name, progress);
      return progress.dueAtMs <= nowMs ? [{ job, progress }] : [];
    });
    for (const { job, progress } of due.sort((a, b) => a.progress.dueAtMs - b.progress.dueAtMs)) {
      const inLane = [...this.#running.values()].filter((lane) => lane === job.lane).length;
      if (!this.#running.has(job.name) && inLane < MAX_PER_LANE) void this.#run(job, progress);
    }
  }

  async #run(job: Job, progress: Progress): Promise<void> {
    const { clock } = this.#environment;
    this.#running.set(job.name, job.lane);
    try {
      await job.run();
      Object.assign(progress, {
        dueAtMs: clock.monotonicMs() + REPEAT_MS,
        failures: 0,
        complaint: undefined,
      });
    } catch (error) {
      const cause = messageOf(error);
      const atMs = clock.monotonicMs();
      progress.dueAtMs =
        atMs + backoffMs(this.#environment, FIRST_ATTEMPT + progress.failures++, MAX_BACKOFF_MS);
      const { purpose } = job;
      const last = progress.complaint;
      if (last?.cause === cause && last.purpose === purpose && atMs - last.atMs < REPEAT_MS) return;
      progress.complaint = { purpose, cause, atMs };
      job.complain(cause);
    } finally {
      this.#running.delete(job.name);
    }
  }
}
