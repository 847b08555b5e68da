import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import type { Attributes } from '../../core/protocol/values.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import {
  FILE_ROW,
  HEADER_ROW,
  INLINE_ROW,
  SESSION_RESOURCE_ROW,
  TRASH_ROW,
  UPLOAD_ROW,
  VOLUME_ROW,
} from '../schema/rows.ts';
import type { FileRecord, Header, Upload } from '../schema/values.ts';

// Reading and changing the rows of an MDS slot that make up the namespace.

export function emptyHeader(nowNs: bigint): Header {
  return {
    entries: 0,
    subdirectories: 0,
    atimeNs: nowNs,
    mtimeNs: nowNs,
    ctimeNs: nowNs,
    end: HASH_END,
  };
}

/**
 * The root's first shard exists without having been created. It never moves, and requests for it
 * are checked.
 */
export function getHeader(batch: WriteBatch, directory: number, shard: number): Header | undefined {
  const value = batch.getBytes(HEADER_ROW.key(directory, shard));
  if (value) return HEADER_ROW.decode(value);
  return directory === ROOT_DIRECTORY && shard === 0 ? emptyHeader(0n) : undefined;
}

export function putHeader(
  batch: WriteBatch,
  directory: number,
  shard: number,
  header: Header,
): void {
  batch.put(HEADER_ROW, directory, shard, header);
}

export function getFile(batch: WriteBatch, id: number): FileRecord | undefined {
  const value = batch.getBytes(FILE_ROW.key(id));
  return value && FILE_ROW.decode(value);
}

export const allocatedBytes = (file: FileRecord): number => file.inlineBytes + file.extentBytes;

export const isWhollyInline = (file: FileRecord): boolean =>
  !file.chunked && file.inlineBytes === file.size;

/** Sets what a file counts for in its volume. The caller stores `file` afterwards. */
export function charge(batch: WriteBatch, file: FileRecord, bytes: number, addedFiles = 0): void {
  if (file.volume === NO_VOLUME || (bytes === file.chargedBytes && addedFiles === 0)) return;
  const { bytes: usedBytes = 0, files = 0 } = batch.get(VOLUME_ROW, file.volume) ?? {};
  if (files + addedFiles === 0) batch.delete(VOLUME_ROW.key(file.volume));
  else
    batch.put(VOLUME_ROW, file.volume, {
      bytes: usedBytes + bytes - file.chargedBytes,
      files: files + addedFiles,
    });
  file.chargedBytes = bytes;
}

/** Rounded up, so that one sweep finds many files due. */
const TRASH_STEP_MS = 2000;

/** A client that has just opened the file has a session's lease in which to say so. */
export function putInTrash(batch: WriteBatch, file: number): void {
  const dueMs = Math.ceil((batch.nowMs + SESSION_LEASE_MS) / TRASH_STEP_MS) * TRASH_STEP_MS;
  batch.put(TRASH_ROW, dueMs, file, null);
  batch.sweepWithin(dueMs - batch.nowMs);
}

/**
 * For a file that gets its first name. A row that stayed would cut its time short if it lost that
 * name soon. The trash has only a few different times, so this looks under each.
 */
export function takeOutOfTrash(batch: WriteBatch, file: number): void {
  const [first, end] = TRASH_ROW.range;
  for (let [row] = batch.range(first, end); row; ) {
    const dueMs = idInKey(row[0]);
    if (batch.peek(TRASH_ROW, dueMs, file) !== undefined) batch.delete(TRASH_ROW.key(dueMs, file));
    [row] = batch.range(TRASH_ROW.key(dueMs + 1, 0), end);
  }
}

/**
 * The topic of one lease on the details of all the files that journals were given with the slot's
 * shards. Each such file has one name, which only its journal can remove or move. So new files, and
 * changes that add no name, leave the lease alone, and any other change to a file of the slot ends
 * it.
 */
export const detailsTopic = (slot: number): string => `details ${slot}`;

export function putFile(batch: WriteBatch, id: number, file: FileRecord): void {
  batch.put(FILE_ROW, id, file);
  batch.touch(detailsTopic(batch.slot));
}

export function getInline(batch: WriteBatch, id: number, file: FileRecord): Buffer {
  return (file.inlineBytes > 0 && batch.getBytes(INLINE_ROW.key(id))) || Buffer.alloc(0);
}

/** The caller stores `file` afterwards. */
export function setInline(batch: WriteBatch, id: number, file: FileRecord, data: Buffer): void {
  if (data.length > 0) batch.putBytes(INLINE_ROW.key(id), data);
  else if (file.inlineBytes > 0) batch.delete(INLINE_ROW.key(id));
  batch.count(0, data.length - file.inlineBytes);
  file.inlineBytes = data.length;
}

export function endUpload(batch: WriteBatch, chunk: number): Upload | undefined {
  const upload = batch.get(UPLOAD_ROW, chunk);
  batch.delete(UPLOAD_ROW.key(chunk));
  if (upload?.session) batch.delete(SESSION_RESOURCE_ROW.key(upload.session, 'upload', chunk));
  return upload;
}

export function attributesOf(id: number, file: FileRecord): Attributes {
  const { type, mode, uid, gid, nlink, size, device, atimeNs, mtimeNs, ctimeNs } = file;
  return {
    type,
    id,
    mode,
    uid,
    gid,
    nlink,
    size,
    allocatedBytes: allocatedBytes(file),
    device,
    atimeNs,
    mtimeNs,
    ctimeNs,
  };
}
