import { CHUNK_BYTES, MAX_FILE_BYTES } from '../../core/limits.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import { bury, keepIfNeeded } from '../history/kept-chunks.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { decodeExtent, extentRow } from '../schema/key-parts.ts';
import { EXTENT_ROW, FRAGMENTED_ROW, LIVE_ROW } from '../schema/rows.ts';

/** Gives a burst of small writes time to end. */
export const COMPACTION_DELAY_MS = 2000;

export const endOf = (extent: Extent): number => extent.start + extent.length;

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
  const last = EXTENT_ROW.key(file, Math.min(end, MAX_FILE_BYTES) + CHUNK_BYTES);
  for (const [key, value] of batch.range(EXTENT_ROW.key(file, start + 1), last)) {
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

export function putExtent(batch: WriteBatch, file: number, extent: Extent): void {
  batch.putBytes(...extentRow(file, extent));
}

export function markFragmented(batch: WriteBatch, file: number, extent: Extent): void {
  batch.put(FRAGMENTED_ROW, file, Math.floor(extent.start / CHUNK_BYTES), null);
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
    batch.delete(EXTENT_ROW.key(file, endOf(extent)));
    for (const rest of [sliceOf(extent, 0, start), sliceOf(extent, end, endOf(extent))]) {
      if (rest.length <= 0) continue;
      putExtent(batch, file, rest);
      markFragmented(batch, file, rest);
    }
    const { length } = sliceOf(extent, start, end);
    removed += length;
    const live = batch.get(LIVE_ROW, extent.chunk);
    if (!live) continue;
    live.liveBytes -= length;
    if (live.liveBytes > 0) {
      batch.put(LIVE_ROW, extent.chunk, live);
    } else {
      batch.delete(LIVE_ROW.key(extent.chunk));
      if (!keepIfNeeded(batch, extent.chunk, live.size)) bury(batch, extent.chunk);
    }
  }
  return removed;
}
