import { CHUNK_BYTES, KiB, MAX_FILE_BYTES } from '../../core/limits.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import { bury, keepIfNeeded } from '../history/kept-chunks.ts';
import { unstage } from '../namespace/staging.ts';
import { markFragmented, markWindow, windowOf } from '../namespace/windows.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { decodeExtent, extentRow } from '../schema/key-parts.ts';
import { EXTENT_ROW, LIVE_ROW, SPREAD_ROW } from '../schema/rows.ts';
import type { LiveChunk } from '../schema/values.ts';

const MIN_WASTED_BYTES = 64 * KiB;
/** A batch with more changes than this has no room for the windows of a wasteful chunk. */
const MAX_WRITES_TO_MARK = 16_384;

export type Span = Pick<Extent, 'start' | 'length'>;

export const endOf = ({ start, length }: Span): number => start + length;

export const isWasteful = ({ size, liveBytes }: LiveChunk): boolean =>
  size - liveBytes >= Math.max(MIN_WASTED_BYTES, liveBytes);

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

/**
 * A chunk's extents can lie all over a file. Without this, one of them in a window that is never
 * written again would keep the whole chunk alive.
 */
export function recordSpread(batch: WriteBatch, chunk: number, extents: Extent[]): void {
  if (extents.length > 1) batch.put(SPREAD_ROW, chunk, [...new Set(extents.map(windowOf))]);
}

function markSpread(batch: WriteBatch, file: number, chunk: number): void {
  const windows = batch.get(SPREAD_ROW, chunk);
  if (!windows || batch.writes > MAX_WRITES_TO_MARK) return;
  for (const window of windows) markWindow(batch, file, window);
  batch.delete(SPREAD_ROW.key(chunk));
}

function release(batch: WriteBatch, chunk: number, { size }: LiveChunk): void {
  batch.delete(LIVE_ROW.key(chunk));
  if (batch.get(SPREAD_ROW, chunk)) batch.delete(SPREAD_ROW.key(chunk));
  if (!unstage(batch, chunk) && !keepIfNeeded(batch, chunk, size)) bury(batch, chunk);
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
      if (isWasteful(live)) markSpread(batch, file, extent.chunk);
    } else {
      release(batch, extent.chunk, live);
    }
  }
  return removed;
}
