import { crc32 } from 'node:zlib';
import { type Effect, KEY_END, type Row } from '../schema/keys.ts';
import type { Database } from './disk.ts';
import { Overlay } from './overlay.ts';

const CHECKSUM_BYTES = 4;
const MAX_GAPS = 4096;

/** The part of a key that names its slot and its kind. */
const groupOf = (key: string): string => key.slice(0, 3);

export class CorruptRow extends Error {
  /** As read, so it may be the damaged part. */
  readonly key: string;

  constructor(key: string) {
    super(`the row with key ${Buffer.from(key, 'latin1').toString('hex')} fails its checksum`);
    this.key = key;
  }
}

export function seal(key: string, value: Buffer): Buffer {
  const stored = Buffer.allocUnsafe(CHECKSUM_BYTES + value.length);
  stored.writeUInt32BE(crc32(value, crc32(key)));
  value.copy(stored, CHECKSUM_BYTES);
  return stored;
}

export function isIntact([key, stored]: Row): boolean {
  return (
    stored.length >= CHECKSUM_BYTES &&
    stored.readUInt32BE() === crc32(stored.subarray(CHECKSUM_BYTES), crc32(key))
  );
}

function unseal(row: Row): Buffer {
  const [key, stored] = row;
  if (!isIntact(row)) throw new CorruptRow(key);
  return stored.subarray(CHECKSUM_BYTES);
}

/**
 * The database with the changes since the last flush laid over it. Every stored row is checked as
 * it is read.
 */
export class Rows {
  readonly #database: Database;
  readonly #recent = new Overlay();
  /**
   * By group, the last two neighbours between which the database was found to have nothing. Proving
   * a miss is slow, and new ids come in order, so the next miss is mostly in the same gap.
   */
  readonly #gaps = new Map<string, { after: string; before: string }>();

  constructor(database: Database) {
    this.#database = database;
  }

  set(key: string, value: Buffer | null): void {
    this.#recent.set(key, value);
  }

  /**
   * Believes a miss without looking further, which is cheaper than `get`. For rows that live only
   * for moments.
   */
  peek(key: string): Buffer | undefined {
    const recent = this.#recent.get(key);
    if (recent !== undefined) return recent ?? undefined;
    if (this.#isInGap(key, `${key}\0`)) return undefined;
    const stored = this.#database.get(key);
    return stored && unseal([key, stored]);
  }

  get(key: string): Buffer | undefined {
    const value = this.peek(key);
    if (value || this.#recent.get(key) === null) return value;
    for (const [, missed] of this.#stored(key, `${key}\0`)) return missed;
    return undefined;
  }

  /**
   * The rows from `from` up to but not including `to`. Nothing may be set while it is being read.
   */
  *range(from: string, to: string): Generator<Row> {
    const changes = this.#recent.range(from, to);
    let change: Effect | undefined = changes.next().value;
    for (const row of this.#stored(from, to)) {
      const [key] = row;
      let replaced = false;
      for (; change; change = changes.next().value) {
        const [changedKey, value] = change;
        if (changedKey > key) break;
        replaced = changedKey === key;
        if (value) yield change as Row;
      }
      if (!replaced) yield row;
    }
    for (; change; change = changes.next().value) {
      const [, value] = change;
      if (value) yield change as Row;
    }
  }

  /**
   * False if damage has moved this key out of order. Searches then go astray, and the row cannot
   * even be deleted.
   */
  isInOrder(key: string): boolean {
    const [found, next] = this.#database.from(key);
    const [, previous] = this.#database.backFrom(key);
    return found?.[0] === key && (!next || next[0] > key) && (!previous || previous[0] < key);
  }

  /** Takes the changes made so far. The function that it returns stores them in one transaction. */
  freeze(): () => Promise<void> {
    const changes = this.#recent.all();
    return async () => {
      await this.#database.write(changes.map(([key, value]) => [key, value && seal(key, value)]));
      this.#recent.forget(changes);
      this.#gaps.clear();
    };
  }

  /**
   * A row whose key is damaged would pass for absent. It still lies where the search ends, so the
   * rows on either side of the range are checked too.
   */
  *#stored(from: string, to: string): Generator<Row> {
    if (this.#isInGap(from, to)) return;
    const [before] = this.#database.backFrom(from);
    if (before) this.#check(before, before[0] <= from);
    let isEmpty = true;
    let next = KEY_END.repeat(3);
    for (const row of this.#database.from(from)) {
      const [key] = row;
      const value = this.#check(row, key >= from);
      if (key >= to) {
        next = key;
        break;
      }
      isEmpty = false;
      if (value) yield [key, value];
    }
    if (!isEmpty || from >= to) return;
    if (this.#gaps.size === MAX_GAPS) this.#gaps.clear();
    this.#gaps.set(groupOf(from), { after: before?.[0] ?? '', before: next });
  }

  #isInGap(from: string, to: string): boolean {
    const gap = this.#gaps.get(groupOf(from));
    return gap !== undefined && gap.after < from && to <= gap.before;
  }

  /** A stored row that has since been replaced no longer matters. */
  #check(row: Row, inOrder: boolean): Buffer | undefined {
    const [key] = row;
    if (this.#recent.get(key) !== undefined) return undefined;
    if (!inOrder) throw new CorruptRow(key);
    return unseal(row);
  }
}
