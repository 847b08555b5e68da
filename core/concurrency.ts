import { DirPathError } from './errors.ts';

/**
 * Runs a bounded number of tasks at once, queues a bounded number in order, and refuses the rest.
 */
export class Limiter {
  readonly #maxWaiting: number;
  readonly #waiting = new Set<() => void>();
  #free: number;

  constructor(maxRunning: number, maxWaiting: number) {
    this.#free = maxRunning;
    this.#maxWaiting = maxWaiting;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else if (this.#waiting.size < this.#maxWaiting)
      await new Promise<void>((resolve) => this.#waiting.add(resolve));
    else
      throw new DirPathError(
        'EAGAIN',
        `${this.#maxWaiting} calls are waiting already; let some finish first`,
      );
    try {
      return await task();
    } finally {
      const [next] = this.#waiting;
      if (next) {
        this.#waiting.delete(next);
        next();
      } else {
        this.#free++;
      }
    }
  }
}

/** Starts no item after the first failure, and settles only once no task is running. */
export async function forEachParallel<T>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  task: (item: T) => Promise<unknown>,
): Promise<void> {
  const failures: unknown[] = [];
  let running = 0;
  let wake = (): void => {};
  const oneFinished = (): Promise<void> =>
    new Promise((resolve) => {
      wake = resolve;
    });
  const start = async (item: T): Promise<void> => {
    try {
      await task(item);
    } catch (error) {
      failures.push(error);
    }
    running--;
    wake();
  };
  try {
    for await (const item of items) {
      running++;
      void start(item);
      while (running >= width) await oneFinished();
      if (failures.length > 0) break;
    }
  } finally {
    while (running > 0) await oneFinished();
  }
  if (failures.length > 0) throw failures[0];
}

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

/** Node 20 lacks `Promise.withResolvers`. Rejecting it while nobody waits is not an error. */
export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => Object.assign(result, { resolve, reject }));
  result.promise.catch(() => {});
  return result;
}
