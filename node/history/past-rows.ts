import type { SlotRows } from '../replica/write-batch.ts';
import { afterUndoOf, keyInUndoKey, undoAfter } from '../schema/key-parts.ts';
import type { Row } from '../schema/keys.ts';
import { UNDO_ROW } from '../schema/rows.ts';

/**
 * The rows of a store as they were at a time. Those that have no past, such as reservations, are
 * absent.
 */
export class PastRows implements SlotRows {
  /**
   * Where a range gave up, because it had passed over `maxSkipped` rows that did not exist at the
   * time.
   */
  stoppedAt: string | undefined;
  readonly copy: SlotRows['copy'];
  readonly #present: SlotRows;
  readonly #hasPast: (key: string) => boolean;
  readonly #atMs: number;
  readonly #maxSkipped: number;

  constructor(
    present: SlotRows,
    hasPast: (key: string) => boolean,
    atMs: number,
    maxSkipped: number,
  ) {
    this.copy = (slot) => present.copy(slot);
    this.#present = present;
    this.#hasPast = hasPast;
    this.#atMs = atMs;
    this.#maxSkipped = maxSkipped;
  }

  get(slot: number, key: string): Buffer | undefined {
    if (!this.#hasPast(key)) return undefined;
    const [undo] = this.#present.range(slot, ...undoAfter(key, this.#atMs));
    if (!undo) return this.#present.get(slot, key);
    const [, earlier] = undo;
    return earlier.length > 0 ? earlier : undefined;
  }

  peek(slot: number, key: string): Buffer | undefined {
    return this.get(slot, key);
  }

  /** The keys in the range must share their tag. */
  *range(slot: number, from: string, to: string): Generator<Row> {
    if (!this.#hasPast(from)) return;
    let skipped = 0;
    for (const [key, unchanged] of this.#candidates(slot, from, to)) {
      if (skipped === this.#maxSkipped) {
        this.stoppedAt = key;
        return;
      }
      const value = unchanged ?? this.get(slot, key);
      if (value) yield [key, value];
      else skipped++;
    }
  }

  /** Every key that has a row or an undo row, with its value if it has no undo row. */
  *#candidates(slot: number, from: string, to: string): Generator<[string, Buffer | undefined]> {
    const firstChanged = (start: string): string | undefined => {
      const [undo] = this.#present.range(slot, start, `${UNDO_ROW.tag}\xff`);
      const key = undo && keyInUndoKey(undo[0]);
      if (key === undefined || key >= to) return undefined;
      return key < from ? firstChanged(afterUndoOf(key)) : key;
    };
    let changed = firstChanged(UNDO_ROW.tag + from);
    for (const row of this.#present.range(slot, from, to)) {
      const [key] = row;
      let isChanged = false;
      while (changed !== undefined && changed <= key) {
        isChanged = changed === key;
        yield [changed, undefined];
        changed = firstChanged(afterUndoOf(changed));
      }
      if (!isChanged) yield row;
    }
    for (; changed !== undefined; changed = firstChanged(afterUndoOf(changed)))
      yield [changed, undefined];
  }
}
