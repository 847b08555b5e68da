import { Refusal } from '../kernel/request.ts';

/**
 * What is open, by the number that the kernel quotes. The kernel's limit on open files bounds it.
 */
export class Handles<T> {
  readonly #open = new Map<number, T>();
  #last = 0;

  add(handle: T): number {
    this.#open.set(++this.#last, handle);
    return this.#last;
  }

  get(number: number): T {
    const handle = this.#open.get(number);
    if (!handle) throw new Refusal('EBADF');
    return handle;
  }

  take(number: number): T {
    const handle = this.get(number);
    this.#open.delete(number);
    return handle;
  }

  values(): T[] {
    return [...this.#open.values()];
  }
}
