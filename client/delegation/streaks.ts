import type { Clock } from '../../core/environment.ts';

const MAX_TRACKED = 4096;
const MAX_GAP_MS = 1000;
/**
 * A shard is asked for at this many changes in a row, and again whenever the streak has grown this
 * many times as long.
 */
const STEP = 4;
const REST_MS = 10_000;

interface Streak {
  length: number;
  askAt: number;
  lastMs: number;
}

/**
 * Decides when a shard is worth asking for: after some creates and unlinks in a row, and not soon
 * after a recall.
 */
export class Streaks {
  readonly #clock: Clock;
  readonly #streaks = new Map<string, Streak>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** The streak's length, if it is time to ask. */
  extend(shard: string): number | undefined {
    const now = this.#clock.monotonicMs();
    let streak = this.#streaks.get(shard);
    if (streak && streak.lastMs > now) return undefined;
    if (!streak || now - streak.lastMs > MAX_GAP_MS) streak = this.#start(shard, now);
    streak.lastMs = now;
    if (++streak.length < streak.askAt) return undefined;
    streak.askAt *= STEP;
    return streak.length;
  }

  /** Another kind of change came between. */
  interrupt(shard: string): void {
    if ((this.#streaks.get(shard)?.lastMs ?? Infinity) <= this.#clock.monotonicMs())
      this.#streaks.delete(shard);
  }

  rest(shard: string): void {
    this.#start(shard, this.#clock.monotonicMs() + REST_MS);
  }

  #start(shard: string, lastMs: number): Streak {
    if (this.#streaks.size === MAX_TRACKED) this.#streaks.clear();
    const streak = { length: 0, askAt: STEP, lastMs };
    this.#streaks.set(shard, streak);
    return streak;
  }
}
