import { DirPathError } from '../../core/errors.ts';
import { RESULT_RETENTION_MS } from '../../core/limits.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { DELEGATION_ROW, JOURNAL_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';
import type { Delegation, ShardAddress } from '../schema/values.ts';
import { journalEnded } from './journal-row.ts';

/** Not the row's key, or each of the holder's own batches would recall its lease. */
export const delegationTopic = (directory: number): string => `~${DELEGATION_ROW.key(directory)}`;

/**
 * One that its holder failed to give back no longer counts once the holder must have stopped
 * trying. A journal needs no such limit, since it closes its session whatever happens.
 */
export function readDelegation(batch: WriteBatch, directory: number): Delegation | undefined {
  const row = batch.peek(DELEGATION_ROW, directory);
  if (!row || batch.nowMs - row.usedAtMs < RESULT_RETENTION_MS) return row;
  return batch.peek(JOURNAL_ROW, row.session) && row;
}

/** The server that catches this tells the holder's journal, and the caller tries again. */
export class Delegated extends DirPathError {
  readonly session: string;
  readonly directory: number;

  constructor(session: string, directory: number) {
    super('EAGAIN', `a mount has yet to give directory ${directory} back`);
    this.session = session;
    this.directory = directory;
  }
}

/** A holder without a journal is told through its lease. */
export function checkNotDelegated(batch: WriteBatch, directory: number): void {
  const delegation = readDelegation(batch, directory);
  if (!delegation) return;
  batch.discard();
  batch.touch(delegationTopic(directory));
  batch.clearLeases();
  throw new Delegated(delegation.session, directory);
}

/** A journal changes only the shards that are still delegated to it. */
export function checkDelegatedTo(batch: WriteBatch, session: string, at: ShardAddress): void {
  const delegation = readDelegation(batch, at.directory);
  if (delegation?.session !== session || delegation.shard !== at.shard) throw journalEnded();
}

export function putDelegation(
  batch: WriteBatch,
  { directory, shard }: Omit<ShardAddress, 'slot'>,
  session: string,
): void {
  batch.put(DELEGATION_ROW, directory, { session, shard, usedAtMs: batch.nowMs, ids: [] });
  batch.put(SESSION_RESOURCE_ROW, session, 'delegation', directory, null);
}

/** Also for a session that has ended. */
export function endDelegation(batch: WriteBatch, directory: number, session: string): void {
  if (batch.get(DELEGATION_ROW, directory)?.session === session)
    batch.delete(DELEGATION_ROW.key(directory));
  batch.delete(SESSION_RESOURCE_ROW.key(session, 'delegation', directory));
}
