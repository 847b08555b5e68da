import type { Clock } from '../environment.ts';

const PER_TURN = 32;

/**
 * Lets clients' requests in a few at a time, in order, and has the rest wait for later turns of the
 * event loop. Otherwise each heartbeat, and each step of the move that would relieve a server,
 * waits behind all that clients sent.
 */
export class AdmissionQueue {
  readonly #clock: Clock;
  /** Bounded by the connections' limits on requests in flight. */
  readonly #waiting = new Set<{ sinceMs: number; enter(): void }>();
  #entered = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** For how long the oldest request has waited. */
  get delayMs(): number {
    const [oldest] = this.#waiting;
    return oldest ? this.#clock.monotonicMs() - oldest.sinceMs : 0;
  }

  /** Nothing if the caller may go on at once. */
  wait(): Promise<void> | undefined {
    if (this.#entered === 0) this.#clock.soon(() => this.#turn());
    if (this.#entered++ < PER_TURN) return undefined;
    return new Promise((enter) => this.#waiting.add({ sinceMs: this.#clock.monotonicMs(), enter }));
  }

  #turn(): void {
    // A turn that has a backlog is closed to newcomers, so that none overtakes those let in here.
    this.#entered = this.#waiting.size > 0 ? PER_TURN : 0;
    if (this.#entered > 0) this.#clock.soon(() => this.#turn());
    let room = PER_TURN;
    for (const waiter of this.#waiting) {
      if (room-- === 0) return;
      this.#waiting.delete(waiter);
      waiter.enter();
    }
  }
}
