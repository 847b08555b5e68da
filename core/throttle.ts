import { Limiter } from './concurrency.ts';
import { type Clock, sleep } from './environment.ts';
import { MAX_SLOTS } from './limits.ts';

/** Pauses shorter than this are let add up, since a timer cannot keep them. */
const SLACK_MS = 20;
/** A long pause is taken in pieces, so that a new rate applies to it too. */
const MAX_PAUSE_MS = 500;

/**
 * Bounds background copying: how many slots at once, and how many bytes a second. It defers work
 * and drops none.
 */
export class Throttle extends Limiter {
  bytesPerSecond: number;
  readonly #clock: Clock;
  #spentBytes = 0;
  #allowedBytes = 0;
  #allowedAt = 0;

  constructor(clock: Clock, slotsAtOnce: number, bytesPerSecond: number) {
    super(slotsAtOnce, 16 * MAX_SLOTS);
    this.#clock = clock;
    this.bytesPerSecond = bytesPerSecond;
  }

  async spend(bytes: number): Promise<void> {
    const spent = Math.max(this.#spentBytes, this.#allowed()) + bytes;
    this.#spentBytes = spent;
    const owedMs = (): number => ((spent - this.#allowed()) / this.bytesPerSecond) * 1000;
    while (owedMs() > SLACK_MS) await sleep(this.#clock, Math.min(owedMs(), MAX_PAUSE_MS));
  }

  #allowed(): number {
    const now = this.#clock.monotonicMs();
    this.#allowedBytes += ((now - this.#allowedAt) / 1000) * this.bytesPerSecond;
    this.#allowedAt = now;
    return this.#allowedBytes;
  }
}
