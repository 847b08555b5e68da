import type { Cancel, Clock } from './environment.ts';

/** The longest that a lazy write waits for another to go along with. */
const LINGER_MS = 10;

/**
 * Decides when gathered writes go out: at the end of this turn, or a little later if nobody is
 * waiting for them.
 */
export class WriteCoalescer {
  readonly #clock: Clock;
  readonly #flush: () => void;
  #due = false;
  #cancelTimer: Cancel | undefined;

  constructor(clock: Clock, flush: () => void) {
    this.#clock = clock;
    this.#flush = flush;
  }

  request(lazy: boolean): void {
    if (this.#due) return;
    if (lazy) {
      this.#cancelTimer ??= this.#clock.after(LINGER_MS, this.#run);
    } else {
      this.#due = true;
      this.#clock.soon(this.#run);
    }
  }

  readonly #run = (): void => {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#due = false;
    this.#flush();
  };
}
