import { getFile, putInTrash } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { OPEN_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';

export function isKeptOpen(batch: WriteBatch, file: number): boolean {
  return batch.hasAny(OPEN_ROW.key(file, ''));
}

export function markOpen(batch: WriteBatch, file: number, session: string): void {
  batch.put(OPEN_ROW, file, session, null);
  batch.put(SESSION_RESOURCE_ROW, session, 'open', file, null);
}

export function markClosed(batch: WriteBatch, file: number, session: string): void {
  batch.delete(OPEN_ROW.key(file, session));
  batch.delete(SESSION_RESOURCE_ROW.key(session, 'open', file));
  if (getFile(batch, file)?.nlink === 0) putInTrash(batch, file);
}
