import { hashId } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';

/** Repeatable choices. Each purpose has a sequence of its own. */
export class Chance {
  readonly #salt: number;
  #drawn = 0;

  constructor(seed: number, purpose: 'workload' | 'renames' | 'placement') {
    this.#salt = hashId(seed, purpose.charCodeAt(0));
  }

  /** From 0 up to but not including 1. */
  fraction(): number {
    return hashId(this.#drawn++, this.#salt) / HASH_END;
  }

  below(limit: number): number {
    return Math.floor(this.fraction() * limit);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)] as T;
  }

  /** In place. */
  shuffle<T>(items: T[]): T[] {
    for (let at = items.length - 1; at > 0; at--) {
      const other = this.below(at + 1);
      [items[at], items[other]] = [items[other] as T, items[at] as T];
    }
    return items;
  }
}
