import { CHUNK_BYTES } from '../../core/limits.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FRAGMENTED_ROW } from '../schema/rows.ts';

// A file is compacted in windows of 4 MiB, which the changes that fragment them mark.

/** Gives a burst of small writes time to end. */
export const COMPACTION_DELAY_MS = 2000;

export const windowOf = ({ start }: { start: number }): number => Math.floor(start / CHUNK_BYTES);

export function markWindow(batch: WriteBatch, file: number, window: number): void {
  batch.put(FRAGMENTED_ROW, file, window, null);
  batch.sweepWithin(COMPACTION_DELAY_MS);
}

export function markFragmented(batch: WriteBatch, file: number, extent: { start: number }): void {
  markWindow(batch, file, windowOf(extent));
}
