import { changeHistory, historyOf } from '../replica/recorder.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';
import { isChunkNeeded } from './retention.ts';

/**
 * A chunk that no file has any more, but a past state does. It goes from live to kept, and from
 * there to dead.
 */
export const KEPT_TAG = 'G';
export type KeptChunk = [diedMs: number, size: number];

/** A slot that has lost its clock must still date a death after every checkpoint. */
const LOST_CLOCK_MARGIN_MS = 3_600_000;

export const keptKey = (chunk: number): string => KEPT_TAG + idKey(chunk);

export function keepChunk(batch: WriteBatch, chunk: number, kept: KeptChunk): void {
  batch.put(keptKey(chunk), kept);
  changeHistory(batch, { chunkBytes: historyOf(batch).chunkBytes + kept[1] });
}

/** For a chunk that has lost its last byte. False if it can be deleted. */
export function keepIfNeeded(batch: WriteBatch, chunk: number, size: number): boolean {
  const { recorder } = batch;
  if (!recorder?.history) return false;
  const diedMs = recorder.stamp(batch);
  if (!isChunkNeeded(recorder.history, chunk, diedMs)) return false;
  const safelyLateMs = recorder.history.loss === 'unknown' ? batch.nowMs + LOST_CLOCK_MARGIN_MS : 0;
  keepChunk(batch, chunk, [Math.max(diedMs, safelyLateMs), size]);
  return true;
}
