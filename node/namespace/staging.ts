import { invariant } from '../../core/errors.ts';
import { KiB } from '../../core/limits.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { STAGED_ROW, STAGING_ROW } from '../schema/rows.ts';
import type { StagedChunk, Staging } from '../schema/values.ts';

// A small write would cost two replicated writes, one on the OSDs and one to commit it. So its
// chunk is *staged* instead: the bytes go into a row of the file's slot, in the same entry of the
// log as its extent. It is then as durable as any other change of that slot.
//
// A staged chunk has an id, extents and a `LIVE_ROW` like any other, so overwrites, truncation and
// quotas treat it alike. It never reaches an OSD under that id. Within seconds, compaction *drains*
// the slot: it packs each file's staged bytes into one new chunk, and points the extents there.
//
//   - A live chunk is either staged or on the OSDs, and stays what it is until it dies.
//   - Its row goes with its last live byte. The past and checkpoints have their own copy of the row.
//   - A slot stages at most `MAX_STAGED_BYTES`. So they all fit in one chunk, in one layout, and
//     as undo rows in the entry of any change. Further writes go to the OSDs.

export const MAX_STAGED_BYTES = 1536 * KiB;
/** What a chunk is taken to weigh beside its bytes. This bounds their number. */
const ROW_BYTES = 512;
/** Lets the writes of a log gather, and those of a database replace each other. */
export const DRAIN_DELAY_MS = 2000;

export const stagedWeight = ({ data }: { data: Buffer }): number => data.length + ROW_BYTES;

export const stagingOf = (batch: WriteBatch): Staging =>
  batch.get(STAGING_ROW) ?? { bytes: 0, drainAtMs: batch.nowMs + DRAIN_DELAY_MS };

export function putStaging(batch: WriteBatch, staging: Staging): void {
  if (staging.bytes > 0) batch.put(STAGING_ROW, staging);
  else batch.delete(STAGING_ROW.key());
}

export function hasRoomToStage(batch: WriteBatch, writes: { data: Buffer }[]): boolean {
  const bytes = writes.reduce((sum, write) => sum + stagedWeight(write), stagingOf(batch).bytes);
  return bytes <= MAX_STAGED_BYTES;
}

/** A slot that is half full is drained at once, so that it keeps taking writes meanwhile. */
export function countStaged(batch: WriteBatch, added: { data: Buffer }): void {
  const before = stagingOf(batch);
  const bytes = before.bytes + stagedWeight(added);
  const drainAtMs = bytes >= MAX_STAGED_BYTES / 2 ? batch.nowMs : before.drainAtMs;
  putStaging(batch, { bytes, drainAtMs });
  batch.sweepWithin(Math.max(0, drainAtMs - batch.nowMs));
}

export function stage(batch: WriteBatch, chunk: number, staged: StagedChunk): void {
  invariant(hasRoomToStage(batch, [staged]), 'a slot stages no more than its limit');
  batch.put(STAGED_ROW, chunk, staged);
  countStaged(batch, staged);
}

/** Undefined if the extent's chunk is on the OSDs. */
export function stagedBytes(batch: WriteBatch, extent: Extent): Buffer | undefined {
  const { chunk, chunkOffset, length } = extent;
  return batch.get(STAGED_ROW, chunk)?.data.subarray(chunkOffset, chunkOffset + length);
}

/** For a chunk that has lost its last byte. False if it is not staged. */
export function unstage(batch: WriteBatch, chunk: number): boolean {
  const staged = batch.get(STAGED_ROW, chunk);
  if (!staged) return false;
  const staging = stagingOf(batch);
  batch.delete(STAGED_ROW.key(chunk));
  putStaging(batch, { ...staging, bytes: staging.bytes - stagedWeight(staged) });
  return true;
}
