import { setTimeout as delay } from 'node:timers/promises';

/** Keeps a number of requests in flight until it is stopped. Any failure fails `stop`. */
export class Load {
  done = 0;
  readonly #workers: Promise<unknown>;
  #stopped = false;

  /**
   * With `perSecond`, each worker waits a random time before each request, so that they arrive at
   * about that rate.
   */
  constructor(inFlight: number, request: () => Promise<unknown>, perSecond?: number) {
    const work = async (): Promise<void> => {
      for (let dueAt = performance.now(); !this.#stopped; this.done++) {
        if (perSecond) {
          dueAt += (Math.random() * 2000 * inFlight) / perSecond;
          await delay(Math.max(0, dueAt - performance.now()));
        }
        await request();
      }
    };
    this.#workers = Promise.all(Array.from({ length: inFlight }, work));
    this.#workers.catch(() => {
      this.#stopped = true;
    });
  }

  get running(): boolean {
    return !this.#stopped;
  }

  /** Requests per second over the next seconds. */
  async rate(seconds: number): Promise<number> {
    const [before, startedAt] = [this.done, performance.now()];
    await delay(seconds * 1000);
    return Math.round(((this.done - before) * 1000) / (performance.now() - startedAt));
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await this.#workers;
  }
}

export const anyOf = <Item>(items: Item[]): Item =>
  items[Math.floor(Math.random() * items.length)] as Item;
