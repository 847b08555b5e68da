import type { Clock } from '../../core/environment.ts';

/**
 * The clock of the index's primary, as well as this server knows it. Until it has asked, that is
 * its own.
 */
export class ClusterClock {
  readonly #clock: Clock;
  /** From the monotonic clock, so that a jump of this server's wall clock changes nothing. */
  #offsetMs: number | undefined;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get isSet(): boolean {
    return this.#offsetMs !== undefined;
  }

  nowMs(): number {
    return Math.floor(
      this.#offsetMs === undefined
        ? this.#clock.wallMs()
        : this.#clock.monotonicMs() + this.#offsetMs,
    );
  }

  /**
   * Moves only as far as the answer proves necessary, so a slow round trip does not spoil a clock
   * that is right.
   */
  async follow(ask: () => Promise<number>): Promise<void> {
    const askedAt = this.#clock.monotonicMs();
    const answerMs = await ask();
    const answeredAt = this.#clock.monotonicMs();
    const believed = this.#offsetMs ?? this.#clock.wallMs() - answeredAt;
    this.#offsetMs = Math.min(Math.max(believed, answerMs - answeredAt), answerMs + 1 - askedAt);
  }
}
