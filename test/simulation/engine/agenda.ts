export interface Scheduled {
  atMs: number;
  /** Breaks ties, so that events of one moment run in the order in which they were scheduled. */
  order: number;
}

const isBefore = (one: Scheduled, other: Scheduled): boolean =>
  one.atMs < other.atMs || (one.atMs === other.atMs && one.order < other.order);

/** A binary heap, earliest first. */
export class Agenda<T extends Scheduled> {
  readonly #heap: T[] = [];

  add(item: T): void {
    const heap = this.#heap;
    let at = heap.length;
    for (; at > 0 && isBefore(item, heap[(at - 1) >> 1] as T); at = (at - 1) >> 1)
      heap[at] = heap[(at - 1) >> 1] as T;
    heap[at] = item;
  }

  take(): T | undefined {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop() as T;
    if (heap.length === 0) return first;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1] as T, heap[child] as T)) child++;
      if (!isBefore(heap[child] as T, last)) break;
      heap[at] = heap[child] as T;
      at = child;
    }
    heap[at] = last;
    return first;
  }
}
