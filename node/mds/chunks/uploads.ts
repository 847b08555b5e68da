import { DirPathError } from '../../../core/errors.ts';
import { makeId } from '../../../core/filesystem/placement.ts';
import { bury } from '../../history/kept-chunks.ts';
import { takeNumbers } from '../../namespace/counter.ts';
import { endUpload } from '../../namespace/records.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';
import { idInKey } from '../../schema/keys.ts';
import { LIVE_ROW, SESSION_RESOURCE_ROW, UPLOAD_ROW } from '../../schema/rows.ts';
import type { LiveChunk } from '../../schema/values.ts';
import { CHUNK_GRANT_MS } from '../../service/grants.ts';
import { BLOB_COMMIT_MS } from '../../storage/blobs.ts';

/**
 * Outlasts the grant and the slowest store under it, so that no chunk can appear after it was
 * collected.
 */
export const UPLOAD_MS = CHUNK_GRANT_MS + BLOB_COMMIT_MS + 60_000;

/** As many as fit in one entry of the log. */
const MAX_FORGOTTEN = 65_536;

/**
 * A chunk is on record before its first byte is stored, so a writer that dies leaves nothing
 * untraced.
 */
export function recordUploads(
  batch: WriteBatch,
  file: number,
  chunks: number[],
  session: string | null,
): void {
  for (const chunk of chunks) {
    batch.put(UPLOAD_ROW, chunk, { file, expiresMs: batch.nowMs + UPLOAD_MS, session });
    if (session) batch.put(SESSION_RESOURCE_ROW, session, 'upload', chunk, null);
  }
}

export function beginUploads(
  batch: WriteBatch,
  file: number,
  count: number,
  session: string | null,
): number[] {
  const first = takeNumbers(batch, count);
  const chunks = Array.from({ length: count }, (_, index) => makeId(first + index, batch.slot));
  recordUploads(batch, file, chunks, session);
  return chunks;
}

/**
 * Collecting an upload deletes its row, so a chunk is either committed or collected, never both.
 */
export function commitUpload(batch: WriteBatch, chunk: number, live: LiveChunk): void {
  if (batch.get(UPLOAD_ROW, chunk)?.file !== live.file) {
    throw new DirPathError(
      'EKEYEXPIRED',
      `chunk ${chunk} is not an upload of this file, or it has expired`,
    );
  }
  endUpload(batch, chunk);
  batch.put(LIVE_ROW, chunk, live);
}

/** The chunk is deleted now, and once more when its grant can no longer be used. */
export function abandonUpload(batch: WriteBatch, chunk: number): void {
  const upload = endUpload(batch, chunk);
  if (!upload) return;
  batch.put(UPLOAD_ROW, chunk, { file: null, expiresMs: upload.expiresMs, session: null });
  bury(batch, chunk);
}

/**
 * After an accepted loss. They may have been committed since, so their chunks are left for fsck and
 * not deleted.
 */
export function forgetUploads(batch: WriteBatch): void {
  for (const { key } of batch.first(UPLOAD_ROW, MAX_FORGOTTEN)) endUpload(batch, idInKey(key));
}
