import { DirPathError } from '../../core/errors.ts';
import { isRemembered, remember } from '../replica/results.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey, prefixRange } from '../schema/keys.ts';
import { ALIAS_ROW, BLOB_ROW, SHARER_ROW } from '../schema/rows.ts';
import { blobSize } from '../storage/blobs.ts';

// Files share bytes through *aliases*. An alias is a chunk with an id of its own, whose bytes are
// those that another chunk, its *original*, was stored with. Both are in one slot of the OSDs, so
// all that concerns the sharing changes in one entry of that slot's log.
//
// To an MDS an alias is like any chunk: one file uploads, commits and releases it. So history,
// checkpoints, compaction and quotas know nothing of sharing, and no MDS slot depends on another.
//
// Once bytes have had an alias, each chunk that reads them is marked as a *sharer*, the original
// too. Deleting a chunk removes its mark, and the bytes go with the last one. There is no count
// that a repeated call could change twice.
//
//   - An alias names an original, never another alias.
//   - An alias and its mark come and go together.
//   - The bytes stay while they have a mark, or have never had one and the original is not deleted.

/**
 * Remembered for longer than a grant and a store under it last, or a late copy of an upload would
 * undo a deletion.
 */
const DELETED = 'deleted ';

export const wasDeleted = (batch: WriteBatch, chunk: number): boolean =>
  isRemembered(batch, DELETED, chunk);

export const originalOf = (batch: WriteBatch, chunk: number): number =>
  batch.get(ALIAS_ROW, chunk)?.original ?? chunk;

/** A range shows the rows from before the batch, so each is checked against the batch's deletions. */
function hasSharers(batch: WriteBatch, original: number): boolean {
  for (const [key] of batch.range(...prefixRange(SHARER_ROW.tag + idKey(original))))
    if (batch.getBytes(key)) return true;
  return false;
}

/** Gives the alias's size. Doing it again changes nothing. */
export function putAlias(batch: WriteBatch, alias: number, source: number): number {
  const earlier = batch.get(ALIAS_ROW, alias);
  if (earlier) return earlier.size;
  if (wasDeleted(batch, alias) || batch.get(BLOB_ROW, alias))
    throw new DirPathError('EKEYEXPIRED', `chunk ${alias} has been stored or given up already`);
  const original = originalOf(batch, source);
  const row = batch.getBytes(BLOB_ROW.key(original));
  if (!row) throw new DirPathError('ENOENT', `chunk ${source} does not exist`);
  if (!hasSharers(batch, original)) batch.put(SHARER_ROW, original, original, null);
  batch.put(SHARER_ROW, original, alias, null);
  batch.put(ALIAS_ROW, alias, { original, size: blobSize(row) });
  return blobSize(row);
}

export function removeChunk(batch: WriteBatch, chunk: number): void {
  const original = originalOf(batch, chunk);
  remember(batch, DELETED, chunk);
  for (const key of [ALIAS_ROW.key(chunk), SHARER_ROW.key(original, chunk)])
    if (batch.getBytes(key)) batch.delete(key);
  if (hasSharers(batch, original)) return;
  const key = BLOB_ROW.key(original);
  const row = batch.getBytes(key);
  if (row) batch.count(-1, -blobSize(row));
  // Also without a row: an upload that broke off may have left its bytes.
  batch.delete(key);
}
