import type { SlotRows } from '../replica/write-batch.ts';
import { idInKey, idKey } from '../schema/keys.ts';
import type { Row } from '../storage/disk.ts';

/**
 * (key, NUL, stamp) → what the row held before the changes with that stamp; empty if it did not
 * exist. So a row's value at a time is in its first undo row that is stamped later, and without one
 * it is the present value. No key is another followed by a NUL, so undo rows sort as their keys do.
 */
export const UNDO_TAG = 'U';
export const ABSENT = Buffer.alloc(0);

const STAMP_CHARACTERS = idKey(0).length;

export const undoKey = (key: string, stamp: number): string => `${UNDO_TAG}${key}\0${idKey(stamp)}`;
export const stampInKey = (undo: string): number => idInKey(undo.slice(-1 - STAMP_CHARACTERS));
const keyInKey = (undo: string): string => undo.slice(1, -1 - STAMP_CHARACTERS);
const afterUndoOf = (key: string): string => `${UNDO_TAG}${key}\x01`;

/** The bounds of a row's undo rows that are stamped after a time. */
export const undoAfter = (key: string, atMs: number): [from: string, to: string] => [
  undoKey(key, atMs + 1),
  afterUndoOf(key),
];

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
    return undo[1].length > 0 ? undo[1] : undefined;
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
      const [undo] = this.#present.range(slot, start, `${UNDO_TAG}\xff`);
      const key = undo && keyInKey(undo[0]);
      if (key === undefined || key >= to) return undefined;
      return key < from ? firstChanged(afterUndoOf(key)) : key;
    };
    let changed = firstChanged(UNDO_TAG + from);
    for (const row of this.#present.range(slot, from, to)) {
      let isChanged = false;
      for (
        ;
        changed !== undefined && changed <= row[0];
        changed = firstChanged(afterUndoOf(changed))
      ) {
        isChanged = changed === row[0];
        yield [changed, undefined];
      }
      if (!isChanged) yield row;
    }
    for (; changed !== undefined; changed = firstChanged(afterUndoOf(changed)))
      yield [changed, undefined];
  }
}
