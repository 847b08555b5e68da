import type { Clock } from '../../core/environment.ts';
import { MAX_LISTED_ENTRIES } from '../../core/protocol/journal-operations.ts';

const MAX_TRACKED = 4096;
/** Changes that are further apart than this are no streak. */
const MAX_GAP_MS = 1000;
const STEP = 4;
/**
 * After another client has wanted a directory, it is not asked for in this long. One look does not
 * make it a shared one. A second soon after does, unless the mount got much done in between, as it
 * does between the splits of a directory that it fills.
 */
const REST_MS = { first: 1000, again: 10_000 };
const SOON_MS = 60_000;
/** A delegation with this many has got much done. */
export const MANY_CHANGES = 1024;
/** Taking a shard means listing it, which a streak pays for if it is this part of its entries. */
const ENTRIES_PER_CHANGE = 256;
const FIRST_ENTRIES = 256;
/** A delegation with fewer changes cost more than it saved. */
const WORTHWHILE_CHANGES = 16;
const MAX_PATIENCE = 256;

export interface ShardRequest {
  maxEntries: number;
  insists: boolean;
  withDetails?: boolean;
}

interface Streak {
  length: number;
  askAt: number;
  lastMs: number;
}

/** Decides when a delegation is worth asking for. */
export class Policy {
  readonly #clock: Clock;
  readonly #restingUntil = new Map<number, number>();
  /** By directory: the changes in a row that found it not delegated. */
  readonly #streaks = new Map<number, Streak>();
  /** The mount's changes in a row with no delegation. */
  #streak: Streak | undefined;
  /** How long that streak must be. It grows while delegations end before they have paid off. */
  #patience = 1;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Counts a change while nothing is delegated. */
  shouldBegin(directory: number): boolean {
    if (this.isResting(directory)) return false;
    this.#streak = this.#extended(this.#streak);
    return this.#streak.length >= this.#patience;
  }

  ended(changes: number): void {
    this.#streak = undefined;
    this.#patience =
      changes >= WORTHWHILE_CHANGES ? 1 : Math.min(MAX_PATIENCE, STEP * this.#patience);
  }

  /**
   * Counts a change in a shard that is not delegated. If it is time to ask, this says how. After a
   * refusal that is when the streak is some times as long. It then also takes the shard from those
   * who have only read it, and gives way if they come back.
   */
  requestFor(directory: number): ShardRequest | undefined {
    if (this.isResting(directory)) return undefined;
    const streak = this.#extended(this.#streaks.get(directory));
    if (this.#streaks.size === MAX_TRACKED) this.#streaks.clear();
    this.#streaks.set(directory, streak);
    if (streak.length < streak.askAt) return undefined;
    streak.askAt *= STEP;
    const entries = FIRST_ENTRIES + ENTRIES_PER_CHANGE * streak.length;
    return { maxEntries: Math.min(MAX_LISTED_ENTRIES, entries), insists: streak.length > 1 };
  }

  /** The next shard of the directory is asked for at once, and may be as large. */
  granted(directory: number): void {
    const streak = this.#streaks.get(directory);
    if (streak) streak.askAt = streak.length;
  }

  /** `changes` are those of the delegation that had it. */
  rest(directory: number, changes: number): void {
    const now = this.#clock.monotonicMs();
    if (this.isResting(directory)) return;
    const sinceMs = now - (this.#restingUntil.get(directory) ?? Number.NEGATIVE_INFINITY);
    const isAgain = sinceMs < SOON_MS && changes < MANY_CHANGES;
    if (this.#restingUntil.size === MAX_TRACKED) this.#restingUntil.clear();
    this.#restingUntil.set(directory, now + (isAgain ? REST_MS.again : REST_MS.first));
  }

  isResting(directory: number): boolean {
    return (this.#restingUntil.get(directory) ?? 0) > this.#clock.monotonicMs();
  }

  #extended(streak: Streak | undefined): Streak {
    const lastMs = this.#clock.monotonicMs();
    if (!streak || lastMs - streak.lastMs > MAX_GAP_MS) return { length: 1, askAt: 1, lastMs };
    return { ...streak, length: streak.length + 1, lastMs };
  }
}
