import { crc32 } from 'node:zlib';
import { forEachParallel } from '../../core/concurrency.ts';
import type { Clock } from '../../core/environment.ts';
import { KiB } from '../../core/limits.ts';
import { type Effect, idInKey } from '../schema/keys.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import type { BlobFiles } from './disk.ts';
import { isSamePlace } from './places.ts';
import { CorruptRow } from './rows.ts';
import type { Segments } from './segments.ts';
import { nextTurn, ROWS_PER_TURN } from './turns.ts';

/** A primary commits a blob's row within this time of storing the bytes, or not at all. */
export const BLOB_COMMIT_MS = 5 * 60_000;

/** Checksummed in blocks, so that a small read need not read the whole blob. */
export const BLOCK_BYTES = 64 * KiB;
const PARALLEL_REMOVALS = 2;
/** Each but the last would have to meet another compaction of the same chunk. */
const MAX_READ_ATTEMPTS = 8;

export function describeBlob(bytes: Buffer): Buffer {
  const checksums: number[] = [];
  for (let at = 0; at < bytes.length; at += BLOCK_BYTES)
    checksums.push(crc32(bytes.subarray(at, at + BLOCK_BYTES)));
  return BLOB_ROW.encode({ size: bytes.length, checksums });
}

export function blobSize(row: Buffer): number {
  return BLOB_ROW.decode(row).size;
}

const fileName = (key: string): string => Buffer.from(key.slice(1), 'latin1').toString('hex');

/** Undefined for a temporary file. */
function keyOfFile(name: string): string | undefined {
  if (!/^[0-9a-f]+$/.test(name)) return undefined;
  return BLOB_ROW.tag + Buffer.from(name, 'hex').toString('latin1');
}

function deletedBlobs(effects: Effect[]): string[] {
  const keys: string[] = [];
  for (const [key, value] of effects) if (value === null && key[0] === BLOB_ROW.tag) keys.push(key);
  return keys;
}

interface Unwanted {
  slot: number;
  name: string;
  removal?: Promise<void>;
}

/**
 * The bytes of one server's chunks. They are durable before their row is written, and stay on the
 * disk until its deletion is durable. A chunk with a place is read from its segment, and any other
 * from a file of its own.
 */
export class Blobs {
  readonly #files: BlobFiles;
  readonly #segments: Segments;
  readonly #clock: Clock;
  readonly #usesSegments: () => boolean;
  readonly #unwanted = new Map<string, Unwanted>();
  /**
   * Per slot and by file name, the blobs for which no row has come since they were written or found
   * without one, and when that was.
   */
  readonly #awaitingRow = new Map<number, Map<string, number>>();

  /** Once `usesSegments` is true it stays so. */
  constructor(files: BlobFiles, segments: Segments, clock: Clock, usesSegments: () => boolean) {
    this.#files = files;
    this.#segments = segments;
    this.#clock = clock;
    this.#usesSegments = usesSegments;
  }

  async write(slot: number, key: string, bytes: Buffer): Promise<void> {
    const name = fileName(key);
    this.#awaitingIn(slot).set(name, this.#clock.monotonicMs());
    if (this.#usesSegments()) return this.#segments.store(slot, idInKey(key), bytes);
    const removal = this.#unwanted.get(`${slot}/${name}`)?.removal;
    this.#unwanted.delete(`${slot}/${name}`);
    await removal;
    await this.#files.write(slot, name, bytes);
  }

  /** Undefined if the bytes are missing, unreadable or fail their checksums. */
  async read(
    slot: number,
    key: string,
    row: Buffer,
    offset = 0,
    length = blobSize(row),
  ): Promise<Buffer | undefined> {
    const { size, checksums } = BLOB_ROW.decode(row);
    const first = Math.floor(offset / BLOCK_BYTES);
    const start = first * BLOCK_BYTES;
    const wanted = Math.min(size, Math.ceil((offset + length) / BLOCK_BYTES) * BLOCK_BYTES) - start;
    const bytes = await this.#readUnchecked(slot, key, start, wanted);
    if (!bytes) return undefined;
    for (let at = 0; at < wanted; at += BLOCK_BYTES) {
      if (crc32(bytes.subarray(at, at + BLOCK_BYTES)) !== checksums[first + at / BLOCK_BYTES])
        return undefined;
    }
    return bytes.subarray(offset - start, offset - start + length);
  }

  /** Also called as the log is replayed. */
  rowChanged(slot: number, key: string, exists: boolean): void {
    const name = fileName(key);
    if (exists) {
      this.#awaitingRow.get(slot)?.delete(name);
      this.#unwanted.delete(`${slot}/${name}`);
    } else {
      this.#discard(slot, name);
    }
  }

  /** Frees the places of the blobs that an entry has deleted. */
  entryRecorded(slot: number, effects: Effect[]): void {
    for (const key of deletedBlobs(effects)) {
      this.#awaitingRow.get(slot)?.delete(fileName(key));
      this.#segments.places.drop(slot, idInKey(key));
    }
  }

  /**
   * The same for a patch, which may delete a row that an upload is about to bring back: this copy
   * had it from an attempt that the primary never saw, and has just been sent the retry's bytes.
   */
  patchRecorded(slot: number, effects: Effect[]): void {
    for (const key of deletedBlobs(effects)) {
      const name = fileName(key);
      const path = `${slot}/${name}`;
      if (!this.#awaitingRow.get(slot)?.has(name)) this.#segments.places.drop(slot, idInKey(key));
      // A removal that has begun stays listed, since the next write must wait for it.
      else if (!this.#unwanted.get(path)?.removal) this.#unwanted.delete(path);
    }
  }

  /**
   * Takes the files discarded so far. The function that it returns removes those that have not come
   * back since.
   */
  freeze(): () => Promise<void> {
    const batch = [...this.#unwanted];
    return () =>
      forEachParallel(batch, PARALLEL_REMOVALS, async ([path, file]) => {
        if (this.#unwanted.get(path) !== file) return;
        file.removal = this.#files.remove(file.slot, file.name);
        await file.removal;
        if (this.#unwanted.get(path) === file) this.#unwanted.delete(path);
      });
  }

  /**
   * Discards the blobs whose row never came, once it no longer can. True if it did, so that a flush
   * follows.
   */
  async discardStrays(slot: number, hasRow: (key: string) => boolean): Promise<boolean> {
    const files = await this.#files.list(slot);
    const now = this.#clock.monotonicMs();
    const isOverdue = (since: number): boolean => now - since > 2 * BLOB_COMMIT_MS;
    // Changed in place, since uploads and their rows arrive between the pages.
    const awaiting = this.#awaitingIn(slot);
    const discarded = new Set<string>();
    for (const names of this.#pagesOfNames(slot, files)) {
      for (const name of names) {
        const key = keyOfFile(name);
        if (key && hasRow(key)) continue;
        const since = awaiting.get(name) ?? now;
        awaiting.set(name, since);
        if (!isOverdue(since)) continue;
        this.#discard(slot, name);
        if (key) this.#segments.places.drop(slot, idInKey(key));
        discarded.add(name);
      }
      await nextTurn(this.#clock);
      if (this.#segments.closed) return false;
    }
    for (const [name, since] of awaiting)
      if (isOverdue(since) && !discarded.has(name)) awaiting.delete(name);
    return discarded.size > 0;
  }

  /** These files, and then the slot's chunks that have a place. */
  *#pagesOfNames(slot: number, files: string[]): Generator<string[]> {
    for (let at = 0; at < files.length; at += ROWS_PER_TURN)
      yield files.slice(at, at + ROWS_PER_TURN);
    const { places } = this.#segments;
    let page = places.inSlot(slot, ROWS_PER_TURN);
    while (page.length > 0) {
      yield page.map(({ chunk }) => fileName(BLOB_ROW.key(chunk)));
      page = places.inSlot(slot, ROWS_PER_TURN, page.at(-1));
    }
  }

  /** A compaction may remove a segment under a reader, who then finds the chunk in its new place. */
  async #readUnchecked(
    slot: number,
    key: string,
    start: number,
    length: number,
  ): Promise<Buffer | undefined> {
    const { places } = this.#segments;
    const chunk = idInKey(key);
    for (let attempt = 0; attempt < MAX_READ_ATTEMPTS; attempt++) {
      const place = places.get(slot, chunk);
      const reading = place
        ? this.#segments.read(place, start, length)
        : this.#files.read(slot, fileName(key), start, length);
      const bytes = await reading.catch(() => undefined);
      if (bytes?.length === length) return bytes;
      if (!place) await this.#recoverPlace(slot, chunk);
      if (isSamePlace(place, places.get(slot, chunk))) break;
    }
    return undefined;
  }

  /** A chunk with neither a place nor a file may have lost only the row of its place. */
  async #recoverPlace(slot: number, chunk: number): Promise<void> {
    try {
      this.#segments.places.checkAround(slot, chunk);
      await this.#segments.reconcile();
    } catch (error) {
      // The store has noted the damage, and the reader can still turn to another copy.
      if (!(error instanceof CorruptRow)) throw error;
    }
  }

  #awaitingIn(slot: number): Map<string, number> {
    const awaiting = this.#awaitingRow.get(slot) ?? new Map<string, number>();
    this.#awaitingRow.set(slot, awaiting);
    return awaiting;
  }

  #discard(slot: number, name: string): void {
    const removal = this.#unwanted.get(`${slot}/${name}`)?.removal;
    this.#unwanted.set(`${slot}/${name}`, { slot, name, removal });
  }
}
