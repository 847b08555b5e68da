import { DirPathError } from '../../core/errors.ts';
import { RESULT_RETENTION_MS } from '../../core/limits.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { DELEGATION_ROW } from '../schema/rows.ts';
import type { Delegation } from '../schema/values.ts';

/** Not the row's key, or each of the holder's own batches would recall its lease. */
export const delegationTopic = (directory: number): string => `~${DELEGATION_ROW.key(directory)}`;

/**
 * One that its holder failed to give back no longer counts once the holder must have stopped
 * trying.
 */
export function readDelegation(batch: WriteBatch, directory: number): Delegation | undefined {
  const row = batch.peek(DELEGATION_ROW, directory);
  return row && batch.nowMs - row.usedAtMs < RESULT_RETENTION_MS ? row : undefined;
}

/** Tells the holder, if there is one, and has the caller try again. */
export function checkNotDelegated(batch: WriteBatch, directory: number): void {
  if (!readDelegation(batch, directory)) return;
  batch.discard();
  batch.touch(delegationTopic(directory));
  batch.clearLeases();
  throw new DirPathError('EAGAIN', `a mount has yet to give directory ${directory} back`);
}
