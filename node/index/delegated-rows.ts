import { Delegated } from '../namespace/delegation.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import { DELEGATED_DIRECTORY_ROW, JOURNAL_DIRECTORY_ROW, JOURNAL_ROW } from '../schema/rows.ts';

// A journal can have a directory's own row: its place, owner, mode and extended attributes. Its
// entries are delegated apart from that, on their MDS.

/** So that the end of a journal fits in one log entry. */
export const MAX_DELEGATED_ROWS = 16_384;

export const holderOfRow = (batch: WriteBatch, directory: number): string | undefined =>
  batch.peek(DELEGATED_DIRECTORY_ROW, directory);

/** Has the caller try again once the holder has given the row back. */
export function checkRowNotDelegated(batch: WriteBatch, directory: number): void {
  const session = holderOfRow(batch, directory);
  if (session !== undefined && session !== batch.journal) throw new Delegated(session, directory);
}

export function delegateRow(batch: WriteBatch, directory: number, session: string): void {
  batch.put(DELEGATED_DIRECTORY_ROW, directory, session);
  batch.put(JOURNAL_DIRECTORY_ROW, session, directory, null);
}

export function releaseRow(batch: WriteBatch, directory: number, session: string): void {
  batch.delete(DELEGATED_DIRECTORY_ROW.key(directory));
  batch.delete(JOURNAL_DIRECTORY_ROW.key(session, directory));
}

/** For a session that is no more. False if some of its rows are left for another step. */
export function endJournal(batch: WriteBatch, session: string): boolean {
  if (!batch.peek(JOURNAL_ROW, session)) return true;
  const rows = batch.first(JOURNAL_DIRECTORY_ROW, MAX_DELEGATED_ROWS, session);
  for (const { key } of rows) releaseRow(batch, idInKey(key.slice(session.length)), session);
  if (rows.length === MAX_DELEGATED_ROWS) return false;
  batch.delete(JOURNAL_ROW.key(session));
  return true;
}
