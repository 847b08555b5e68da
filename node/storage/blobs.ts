import { crc32 } from 'node:zlib';
import { forEachParallel } from '../../core/concurrency.ts';
import type { Clock } from '../../core/environment.ts';
import { KiB } from '../../core/limits.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import type { BlobFiles } from './disk.ts';

/** A primary commits a blob's row within this time of storing the bytes, or not at all. */
export const BLOB_COMMIT_MS = 5 * 60_000;

/** Checksummed in blocks, so that a small read need not read the whole blob. */
const BLOCK_BYTES = 64 * KiB;
const PARALLEL_REMOVALS = 2;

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

interface Unwanted {
  slot: number;
  name: string;
  removal?: Promise<void>;
}

/**
 * The blob files of one server. A file is written before its row, and removed after its row's
 * deletion is durable.
 */
export class Blobs {
  readonly #files: BlobFiles;
  readonly #clock: Clock;
  readonly #unwanted = new Map<string, Unwanted>();
  /** Per slot, the files that had no row when last looked at, and since when. */
  readonly #strays = new Map<number, Map<string, number>>();

  constructor(files: BlobFiles, clock: Clock) {
    this.#files = files;
    this.#clock = clock;
  }

  async write(slot: number, key: string, bytes: Buffer): Promise<void> {
    const removal = this.#unwanted.get(`${slot}/${fileName(key)}`)?.removal;
    this.rowChanged(slot, key, true);
    await removal;
    await this.#files.write(slot, fileName(key), bytes);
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
    const bytes = await this.#files.read(slot, fileName(key), start, wanted).catch(() => undefined);
    if (bytes?.length !== wanted) return undefined;
    for (let at = 0; at < wanted; at += BLOCK_BYTES) {
      if (crc32(bytes.subarray(at, at + BLOCK_BYTES)) !== checksums[first + at / BLOCK_BYTES])
        return undefined;
    }
    return bytes.subarray(offset - start, offset - start + length);
  }

  rowChanged(slot: number, key: string, exists: boolean): void {
    const name = fileName(key);
    this.#strays.get(slot)?.delete(name);
    if (exists) this.#unwanted.delete(`${slot}/${name}`);
    else this.#discard(slot, name);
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
   * Discards files whose row never came, once it no longer can. True if it did, so that a flush
   * follows.
   */
  async discardStrays(slot: number, hasRow: (key: string) => boolean): Promise<boolean> {
    const names = await this.#files.list(slot);
    const now = this.#clock.monotonicMs();
    const earlier = this.#strays.get(slot);
    const strays = new Map<string, number>();
    let discarded = false;
    for (const name of names) {
      if (
        /^[0-9a-f]+$/.test(name) &&
        hasRow(BLOB_ROW.tag + Buffer.from(name, 'hex').toString('latin1'))
      )
        continue;
      const since = earlier?.get(name) ?? now;
      strays.set(name, since);
      if (now - since <= 2 * BLOB_COMMIT_MS) continue;
      this.#discard(slot, name);
      discarded = true;
    }
    this.#strays.set(slot, strays);
    return discarded;
  }

  #discard(slot: number, name: string): void {
    const removal = this.#unwanted.get(`${slot}/${name}`)?.removal;
    this.#unwanted.set(`${slot}/${name}`, { slot, name, removal });
  }
}
