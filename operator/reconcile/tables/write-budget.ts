import type { Clock } from '../../../core/environment.ts';

/** What may be written at once is what builds up in this long. */
const BURST_MS = 120_000;

/** Bounds the bytes of tables that go to a store which keeps every version for a while. */
export class WriteBudget {
  readonly #clock: Clock;
  readonly #bytesPerSecond: number;
  /** When all that has been written so far is paid for. */
  #paidAtMs = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, bytesPerSecond: number) {
    this.#clock = clock;
    this.#bytesPerSecond = bytesPerSecond;
  }

  get isSpent(): boolean {
    return this.#paidAtMs - this.#clock.monotonicMs() >= BURST_MS;
  }

  /** A write that could not wait delays the next by its own size at most. */
  spend(bytes: number): void {
    const nowMs = this.#clock.monotonicMs();
    const fromMs = Math.min(Math.max(this.#paidAtMs, nowMs), nowMs + BURST_MS);
    this.#paidAtMs = fromMs + (bytes / this.#bytesPerSecond) * 1000;
  }
}
