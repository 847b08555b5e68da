import sortedBtree from 'sorted-btree';
import type { Effect } from '../schema/keys.ts';
import { slotInKey } from '../schema/keys.ts';

const BTree = sortedBtree.default;

/**
 * The changes since the last flush. Few slots are read in order meanwhile, so keys are sorted only
 * on demand.
 */
export class Overlay {
  #values = new Map<string, Buffer | null>();
  readonly #sorted = new BTree<string, undefined>(undefined, (a, b) =>
    a < b ? -1 : a > b ? 1 : 0,
  );
  readonly #unsorted = new Map<number, string[]>();

  /** Null for a deleted row, and undefined for an unchanged one. */
  get(key: string): Buffer | null | undefined {
    return this.#values.get(key);
  }

  set(key: string, value: Buffer | null): void {
    const { size } = this.#values;
    if (this.#values.set(key, value).size === size) return;
    const others = this.#unsorted.get(slotInKey(key));
    if (others) others.push(key);
    else this.#unsorted.set(slotInKey(key), [key]);
  }

  *range(from: string, to: string): Generator<Effect, undefined> {
    for (const slot of slotInKey(from) === slotInKey(to)
      ? [slotInKey(from)]
      : [...this.#unsorted.keys()]) {
      for (const key of this.#unsorted.get(slot) ?? []) this.#sorted.set(key, undefined);
      this.#unsorted.delete(slot);
    }
    for (const key of this.#sorted.keys(from)) {
      if (key >= to) return;
      yield [key, this.#values.get(key) as Buffer | null];
    }
  }

  /** In the order of their keys, which is the cheapest for the database. */
  all(): Effect[] {
    return [...this.#values.keys()]
      .sort()
      .map((key) => [key, this.#values.get(key) as Buffer | null]);
  }

  /** Drops these changes, unless they have been replaced since. */
  forget(stored: Effect[]): void {
    const values = this.#values;
    for (const [key, value] of stored) if (values.get(key) === value) values.delete(key);
    this.#values = new Map();
    this.#sorted.clear();
    this.#unsorted.clear();
    for (const [key, value] of values) this.set(key, value);
  }
}
