import { DirPathError } from '../../core/errors.ts';
import { RESULT_RETENTION_MS } from '../../core/limits.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';

/**
 * Followed by a directory. It closes all of that directory's shards in the slot, and lets one
 * session use one.
 */
export const DELEGATION_TAG = 'y';

export type DelegationRow = [session: string, shard: number, usedAtMs: number, ids: number[]];

export const delegationKey = (directory: number): string => DELEGATION_TAG + idKey(directory);

/** Not the row's key, or each of the holder's own batches would recall its lease. */
export const delegationTopic = (directory: number): string => `~${delegationKey(directory)}`;

/**
 * One that its holder failed to give back no longer counts once the holder must have stopped
 * trying.
 */
export function readDelegation(batch: WriteBatch, directory: number): DelegationRow | undefined {
  const row = batch.peek<DelegationRow>(delegationKey(directory));
  return row && batch.nowMs - row[2] < RESULT_RETENTION_MS ? row : undefined;
}

/** Tells the holder, if there is one, and has the caller try again. */
export function checkNotDelegated(batch: WriteBatch, directory: number): void {
  if (!readDelegation(batch, directory)) return;
  batch.discard();
  batch.touch(delegationTopic(directory));
  batch.clearLeases();
  throw new DirPathError('EAGAIN', `a mount has yet to give directory ${directory} back`);
}
