import { CHUNK_BYTES, KiB, MAX_FILE_BYTES } from '../../../core/limits.ts';
import type { Extent } from '../../../core/protocol/mds-operations.ts';
import { bury, keepIfNeeded } from '../../history/kept-chunks.ts';
import { unstage } from '../../namespace/staging.ts';
import { markFragmented, markWindow, windowOf } from '../../namespace/windows.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';
import { decodeExtent, extentRow } from '../../schema/key-parts.ts';
import { EXTENT_ROW, LIVE_ROW } from '../../schema/rows.ts';
import type { LiveChunk, Spread } from '../../schema/values.ts';

const MIN_WASTED_BYTES = 64 * KiB;
/** The windows of a wasteful chunk are marked only if the batch stays below this many changes. */
const MAX_WRITES_TO_MARK = 16_384;

export type Span = Pick<Extent, 'start' | 'length'>;

export const endOf = ({ start, length }: Span): number => start + length;

export const isWasteful = ({ size, liveBytes }: LiveChunk): boolean =>
  size - liveBytes >= Math.max(MIN_WASTED_BYTES, liveBytes);

/**
 * Finds a file's extents, as they were before this batch, in ranges that ascend. Each search goes on
 * where the last one ended. Rows that were just deleted are still in its way, and a write of many
 * ranges would otherwise pass over the same ones for each.
 */
export function extentSearch(
  batch: WriteBatch,
  file: number,
): (start: number, end: number, limit: number) => Extent[] {
  let nextEnd = 0;
  return (start, end, limit) => {
    const extents: Extent[] = [];
    const first = EXTENT_ROW.key(file, Math.max(start + 1, nextEnd));
    // No extent is longer than a chunk. The bound spares a view of the past all that was appended
    // since.
    const bound = Math.min(end, MAX_FILE_BYTES) + CHUNK_BYTES;
    for (const [key, value] of batch.range(first, EXTENT_ROW.key(file, bound))) {
      const extent = decodeExtent(key, value);
      nextEnd = endOf(extent);
      if (extent.start >= end || extents.push(extent) >= limit || nextEnd >= end) return extents;
    }
    nextEnd = bound;
    return extents;
  };
}

/** The first `limit` extents that overlap the bytes from `start` up to `end`, before this batch. */
export const extentsIn = (
  batch: WriteBatch,
  file: number,
  start: number,
  end: number,
  limit = Number.POSITIVE_INFINITY,
): Extent[] => extentSearch(batch, file)(start, end, limit);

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
export function spreadOf(extents: Extent[]): Spread | undefined {
  if (extents.length < 2) return undefined;
  return [windowOf(extents[0] as Extent), windowOf(extents.at(-1) as Extent)];
}

/** The caller stores `live` afterwards. */
function markSpread(batch: WriteBatch, live: LiveChunk): void {
  if (!live.spread) return;
  const [first, last] = live.spread;
  if (batch.writes + last - first > MAX_WRITES_TO_MARK) return;
  for (let window = first; window <= last; window++) markWindow(batch, live.file, window);
  delete live.spread;
}

function release(batch: WriteBatch, chunk: number, { size }: LiveChunk): void {
  batch.delete(LIVE_ROW.key(chunk));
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
      if (isWasteful(live)) markSpread(batch, live);
      batch.put(LIVE_ROW, extent.chunk, live);
    } else {
      release(batch, extent.chunk, live);
    }
  }
  return removed;
}
