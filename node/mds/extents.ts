import { decodeTrusted, encode } from '../../core/codec.ts';
import { CHUNK_BYTES, MAX_FILE_BYTES } from '../../core/limits.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import { keepIfNeeded } from '../history/kept-chunks.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey, idKey } from '../schema/keys.ts';
import type { Row } from '../storage/disk.ts';

// A chunk is in exactly one state, each a row in its file's slot: being uploaded, live, kept for
// the past, or dead.

/**
 * (file, end offset) → length, chunk, offset in the chunk. Keyed by the end, so a forward scan
 * finds any overlap.
 */
export const EXTENT_TAG = 'x';
export const UPLOAD_TAG = 'u';
export const LIVE_TAG = 'c';
export const DEAD_TAG = 'g';
/** (file, window): a 4 MiB stretch that may be worth compacting. */
export const FRAGMENTED_TAG = 'k';

/** Gives a burst of small writes time to end. */
export const COMPACTION_DELAY_MS = 2000;

/**
 * An abandoned upload has no file. Its row stays until it expires, in case its bytes arrive late.
 */
export type Upload = [file: number | null, expiresMs: number, session: string | null];
export type LiveChunk = [file: number, size: number, liveBytes: number];

export const uploadKey = (chunk: number): string => UPLOAD_TAG + idKey(chunk);
export const liveKey = (chunk: number): string => LIVE_TAG + idKey(chunk);
export const deadKey = (chunk: number): string => DEAD_TAG + idKey(chunk);
export const endOf = (extent: Extent): number => extent.start + extent.length;
const extentKey = (file: number, end: number): string => EXTENT_TAG + idKey(file) + idKey(end);

export function decodeExtent(key: string, value: Buffer): Extent {
  const [length, chunk, chunkOffset] = decodeTrusted<[number, number, number]>(value);
  return { start: idInKey(key, 1) - length, length, chunk, chunkOffset };
}

/**
 * The first `limit` extents that overlap the bytes from `start` up to `end`, as they were before
 * this batch.
 */
export function extentsIn(
  batch: WriteBatch,
  file: number,
  start: number,
  end: number,
  limit = Number.POSITIVE_INFINITY,
): Extent[] {
  const extents: Extent[] = [];
  // No extent is longer than a chunk. The bound spares a view of the past all that was appended
  // since.
  const last = extentKey(file, Math.min(end, MAX_FILE_BYTES) + CHUNK_BYTES);
  for (const [key, value] of batch.range(extentKey(file, start + 1), last)) {
    const extent = decodeExtent(key, value);
    if (extent.start >= end || extents.push(extent) >= limit) break;
  }
  return extents;
}

export function sliceOf(extent: Extent, start: number, end: number): Extent {
  const from = Math.max(start, extent.start);
  return {
    ...extent,
    start: from,
    length: Math.min(end, endOf(extent)) - from,
    chunkOffset: extent.chunkOffset + from - extent.start,
  };
}

export function extentRow(file: number, extent: Extent): Row {
  return [
    extentKey(file, endOf(extent)),
    encode([extent.length, extent.chunk, extent.chunkOffset]),
  ];
}

export function putExtent(batch: WriteBatch, file: number, extent: Extent): void {
  batch.putBytes(...extentRow(file, extent));
}

export function bury(batch: WriteBatch, chunk: number): void {
  batch.put(deadKey(chunk), null);
  batch.sweepWithin(0);
}

export function markFragmented(batch: WriteBatch, file: number, extent: Extent): void {
  batch.put(FRAGMENTED_TAG + idKey(file) + idKey(Math.floor(extent.start / CHUNK_BYTES)), null);
  batch.sweepWithin(COMPACTION_DELAY_MS);
}

/**
 * Takes the bytes from `start` up to `end` out of these extents. Returns how many they were. A
 * chunk dies with its last byte.
 */
export function punch(
  batch: WriteBatch,
  file: number,
  extents: Extent[],
  start = 0,
  end = Number.POSITIVE_INFINITY,
): number {
  let removed = 0;
  for (const extent of extents) {
    batch.delete(extentKey(file, endOf(extent)));
    for (const rest of [sliceOf(extent, 0, start), sliceOf(extent, end, endOf(extent))]) {
      if (rest.length <= 0) continue;
      putExtent(batch, file, rest);
      markFragmented(batch, file, rest);
    }
    const { length } = sliceOf(extent, start, end);
    removed += length;
    const live = batch.get<LiveChunk>(liveKey(extent.chunk));
    if (!live) continue;
    live[2] -= length;
    if (live[2] > 0) {
      batch.put(liveKey(extent.chunk), live);
    } else {
      batch.delete(liveKey(extent.chunk));
      if (!keepIfNeeded(batch, extent.chunk, live[1])) bury(batch, extent.chunk);
    }
  }
  return removed;
}
