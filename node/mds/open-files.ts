import { getFile, putInTrash } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';
import { sessionResourceKey } from './holdings.ts';

/** (file, session): the session has the file open, so it lasts even without a name. */
export const OPEN_TAG = 'o';
export const openKey = (file: number, session: string): string => OPEN_TAG + idKey(file) + session;

export function isKeptOpen(batch: WriteBatch, file: number): boolean {
  return batch.first(OPEN_TAG + idKey(file), 1).length > 0;
}

export function markOpen(batch: WriteBatch, file: number, session: string): void {
  batch.put(openKey(file, session), null);
  batch.put(sessionResourceKey(session, 'open', file), null);
}

export function markClosed(batch: WriteBatch, file: number, session: string): void {
  batch.delete(openKey(file, session));
  batch.delete(sessionResourceKey(session, 'open', file));
  if (getFile(batch, file)?.nlink === 0) putInTrash(batch, file);
}
