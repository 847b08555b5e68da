import type { WriteBatch } from '../replica/write-batch.ts';
import { extentRow } from '../schema/key-parts.ts';
import { FILE_ROW, LIVE_ROW } from '../schema/rows.ts';
import type { Change } from '../schema/transaction-values.ts';
import type { FileRecord } from '../schema/values.ts';
import {
  allocatedBytes,
  charge,
  endUpload,
  getFile,
  putFile,
  putInTrash,
  setInline,
} from './records.ts';
import { markFragmented } from './windows.ts';
import { putXattrs } from './xattrs.ts';

const NO_DATA = Buffer.alloc(0);

const EMPTY = {
  size: 0,
  inlineBytes: 0,
  chunked: false,
  extentBytes: 0,
  hasXattrs: false,
  chargedBytes: 0,
};

/** Makes a file, or replaces its state. Bytes that it replaces were all inline. */
export function putJournaledFile(
  batch: WriteBatch,
  { state, nlink, volume }: Change & { kind: 'file' },
): void {
  const { id, data, chunk, xattrs, acl, replaces: _, ...attributes } = state;
  const before = getFile(batch, id);
  const file: FileRecord = { ...(before ?? EMPTY), ...attributes, acl, nlink, volume };
  // Compaction raises the version too, and the journal does not know of that.
  if (before) file.version = Math.max(file.version, before.version + (data || chunk ? 1 : 0));
  if ((data || chunk) && chunk?.appendedAt === undefined) {
    setInline(batch, id, file, data ?? NO_DATA);
    file.size = file.inlineBytes;
  }
  if (chunk) {
    const { length } = chunk;
    const extent = { start: file.size, length, chunk: chunk.id, chunkOffset: 0 };
    endUpload(batch, chunk.id);
    batch.put(LIVE_ROW, chunk.id, { file: id, size: length, liveBytes: length });
    batch.putBytes(...extentRow(id, extent));
    if (file.chunked) markFragmented(batch, id, extent);
    file.chunked = true;
    file.size += length;
    file.extentBytes += length;
  }
  if (xattrs) file.hasXattrs = putXattrs(batch, id, xattrs);
  charge(batch, file, nlink > 0 ? allocatedBytes(file) : 0, before ? 0 : 1);
  if (nlink === 0) putInTrash(batch, id);
  if (before) putFile(batch, id, file);
  else batch.put(FILE_ROW, id, file);
}
