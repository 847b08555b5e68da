import { changeHistory, historyOf } from '../replica/recorder.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { DEAD_ROW, KEPT_ROW } from '../schema/rows.ts';
import type { KeptChunk } from '../schema/values.ts';
import { isChunkNeeded } from './retention.ts';

/** A slot that has lost its clock must still date a death after every checkpoint. */
const LOST_CLOCK_MARGIN_MS = 3_600_000;

export function keepChunk(batch: WriteBatch, chunk: number, kept: KeptChunk): void {
  batch.put(KEPT_ROW, chunk, kept);
  changeHistory(batch, { chunkBytes: historyOf(batch).chunkBytes + kept.size });
}

/** For a chunk that has lost its last byte. False if it can be deleted. */
export function keepIfNeeded(batch: WriteBatch, chunk: number, size: number): boolean {
  const { recorder } = batch;
  if (!recorder?.history) return false;
  const diedMs = recorder.stamp(batch);
  if (!isChunkNeeded(recorder.history, chunk, diedMs)) return false;
  const safelyLateMs = recorder.history.loss === 'unknown' ? batch.nowMs + LOST_CLOCK_MARGIN_MS : 0;
  keepChunk(batch, chunk, { diedMs: Math.max(diedMs, safelyLateMs), size });
  return true;
}

/** Queues a chunk for deletion from the OSDs. */
export function bury(batch: WriteBatch, chunk: number): void {
  batch.put(DEAD_ROW, chunk, null);
  batch.sweepWithin(0);
}
