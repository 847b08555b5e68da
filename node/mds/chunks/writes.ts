import { lengthOf } from '../../../core/codec.ts';
import { DirPathError, invariant } from '../../../core/errors.ts';
import { makeId } from '../../../core/filesystem/placement.ts';
import { groupBy } from '../../../core/group-by.ts';
import { CHUNK_BYTES, INLINE_BYTES, MAX_FILE_BYTES } from '../../../core/limits.ts';
import type { Extent, Piece } from '../../../core/protocol/mds-operations.ts';
import type { SharedRange } from '../../../core/protocol/ranges/sharing-operations.ts';
import { takeNumbers } from '../../namespace/counter.ts';
import { getInline, setInline } from '../../namespace/records.ts';
import { hasRoomToStage, stage } from '../../namespace/staging.ts';
import { markFragmented } from '../../namespace/windows.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';
import { LIVE_ROW } from '../../schema/rows.ts';
import type { FileRecord } from '../../schema/values.ts';
import {
  endOf,
  extentSearch,
  extentsIn,
  isWasteful,
  punch,
  putExtent,
  type Span,
  sliceOf,
  spreadOf,
} from './extents.ts';
import { commitUpload } from './uploads.ts';

// What writes do to a file's rows. They change `file` in place, and the caller stores it.

/** Past this many, an overwrite would not fit in one entry of the log. */
const MAX_OVERWRITTEN_EXTENTS = 32_768;
const MAX_CLEARED_EXTENTS = 4096;

/** Takes the spans out of the file's extents, and makes the file long enough for them. */
function overwrite(batch: WriteBatch, id: number, file: FileRecord, spans: Span[]): void {
  let extentsLeft = MAX_OVERWRITTEN_EXTENTS;
  let previousEnd = 0;
  const search = extentSearch(batch, id);
  for (const span of spans) {
    const { start } = span;
    const end = endOf(span);
    if (start < previousEnd)
      throw new DirPathError('EINVAL', 'the ranges of a write must ascend, and not overlap');
    if (end > MAX_FILE_BYTES) throw new DirPathError('EFBIG');
    if (file.chunked && start < file.size) {
      // A batch does not see its own changes to extents. What the earlier spans have left of one is
      // its part after them, which has the same key.
      const extents = search(start, end, extentsLeft).map((extent) =>
        sliceOf(extent, previousEnd, endOf(extent)),
      );
      extentsLeft -= extents.length;
      if (extentsLeft === 0) {
        throw new DirPathError(
          'EMSGSIZE',
          `the write covers ${MAX_OVERWRITTEN_EXTENTS} or more extents; write less at once`,
        );
      }
      file.extentBytes -= punch(batch, id, extents, start, end);
    }
    file.size = Math.max(file.size, end);
    previousEnd = end;
  }
}

/** Its span must have been overwritten. */
function addExtent(batch: WriteBatch, id: number, file: FileRecord, extent: Extent): void {
  if (extent.start < file.inlineBytes && endOf(extent) >= file.inlineBytes)
    setInline(batch, id, file, getInline(batch, id, file).subarray(0, extent.start));
  putExtent(batch, id, extent);
  file.chunked = true;
  file.extentBytes += extent.length;
}

/** The extents of each chunk, when the chunks' bytes fill the spans in order. */
function layOut(spans: Span[], chunks: { id: number; length: number }[]): Extent[][] {
  if (lengthOf(spans) !== lengthOf(chunks))
    throw new DirPathError('EINVAL', 'the ranges of a write must be as long as its chunks');
  let index = 0;
  let filled = 0;
  return chunks.map((chunk) => {
    const extents: Extent[] = [];
    for (let chunkOffset = 0; chunkOffset < chunk.length; ) {
      const span = spans[index];
      invariant(span !== undefined, 'the spans last as long as the chunks');
      const length = Math.min(span.length - filled, chunk.length - chunkOffset);
      extents.push({ start: span.start + filled, length, chunk: chunk.id, chunkOffset });
      chunkOffset += length;
      filled += length;
      if (filled < span.length) continue;
      index++;
      filled = 0;
    }
    return extents;
  });
}

/** Makes uploaded chunks the contents of the spans. */
export function writeChunks(
  batch: WriteBatch,
  id: number,
  file: FileRecord,
  spans: Span[],
  chunks: { id: number; length: number }[],
): void {
  const hadExtents = file.chunked;
  overwrite(batch, id, file, spans);
  for (const extents of layOut(spans, chunks)) {
    const { chunk } = extents[0] as Extent;
    const size = lengthOf(extents);
    commitUpload(batch, chunk, { file: id, size, liveBytes: size, spread: spreadOf(extents) });
    for (const extent of extents) {
      addExtent(batch, id, file, extent);
      if (hadExtents && extent.length < CHUNK_BYTES) markFragmented(batch, id, extent);
    }
  }
}

/** For a span that has been overwritten and gets no extent, under which inline bytes would show. */
function clearInline(batch: WriteBatch, id: number, file: FileRecord, span: Span): void {
  if (span.start >= file.inlineBytes) return;
  const inline = getInline(batch, id, file);
  const cleared =
    endOf(span) >= inline.length
      ? inline.subarray(0, span.start)
      : Buffer.from(inline).fill(0, span.start, endOf(span));
  setInline(batch, id, file, cleared);
}

/** Makes the ranges holes, and parts of the uploaded chunks. */
export function writeShared(
  batch: WriteBatch,
  id: number,
  file: FileRecord,
  ranges: SharedRange[],
  chunks: { id: number; length: number }[],
): void {
  const hadExtents = file.chunked;
  const spans = ranges.map(({ offset, length, source }) => ({ start: offset, length, source }));
  overwrite(batch, id, file, spans);
  for (const span of spans) if (!span.source) clearInline(batch, id, file, span);
  const byChunk = groupBy(
    spans.flatMap(({ start, length, source }) => (source ? { start, length, ...source } : [])),
    ({ chunk }) => chunk,
  );
  const mismatch = (): DirPathError =>
    new DirPathError('EINVAL', 'the ranges of a copy must use each of its chunks, and fit in them');
  if (byChunk.size !== chunks.length) throw mismatch();
  for (const { id: chunk, length: size } of chunks) {
    const extents = byChunk.get(chunk);
    const fits = extents?.every(({ chunkOffset, length }) => chunkOffset + length <= size);
    if (!extents || !fits || lengthOf(extents) > size) throw mismatch();
    const live = { file: id, size, liveBytes: lengthOf(extents), spread: spreadOf(extents) };
    commitUpload(batch, chunk, live);
    for (const extent of extents) {
      addExtent(batch, id, file, extent);
      // A few bytes must not keep a whole chunk alive after its other files have gone.
      if (isWasteful(live) || (hadExtents && extent.length < CHUNK_BYTES))
        markFragmented(batch, id, extent);
    }
  }
}

/** Makes a hole of the span, or of its start if it has very many extents. Gives where that ends. */
export function clearSome(batch: WriteBatch, id: number, file: FileRecord, span: Span): number {
  const { start } = span;
  const extents = file.chunked ? extentsIn(batch, id, start, endOf(span), MAX_CLEARED_EXTENTS) : [];
  const last = extents[MAX_CLEARED_EXTENTS - 1];
  const end = Math.min(endOf(span), endOf(last ?? span));
  file.extentBytes -= punch(batch, id, extents, start, end);
  clearInline(batch, id, file, { start, length: end - start });
  return end;
}

const fitsInline = ({ start, data }: Piece): boolean => start + data.length <= INLINE_BYTES;

function writeInline(batch: WriteBatch, id: number, file: FileRecord, piece: Piece): void {
  const length = Math.max(file.inlineBytes, piece.start + piece.data.length);
  const inline = Buffer.concat([getInline(batch, id, file)], length);
  piece.data.copy(inline, piece.start);
  setInline(batch, id, file, inline);
}

function writeStaged(batch: WriteBatch, id: number, file: FileRecord, piece: Piece): void {
  const { start, data } = piece;
  const chunk = makeId(takeNumbers(batch, 1), batch.slot);
  stage(batch, chunk, { file: id, start, data });
  batch.put(LIVE_ROW, chunk, { file: id, size: data.length, liveBytes: data.length });
  addExtent(batch, id, file, { start, length: data.length, chunk, chunkOffset: 0 });
}

/** Stores the bytes in the slot's own rows. False, and nothing is changed, if they do not fit. */
export function writePieces(
  batch: WriteBatch,
  id: number,
  file: FileRecord,
  pieces: Piece[],
  { mayStage }: { mayStage: boolean },
): boolean {
  const beyond = pieces.filter((piece) => !fitsInline(piece));
  if (beyond.length > 0 && !(mayStage && hasRoomToStage(batch, beyond))) return false;
  const spans = pieces.map(({ start, data }) => ({ start, length: data.length }));
  overwrite(batch, id, file, spans);
  for (const piece of pieces) {
    if (fitsInline(piece)) writeInline(batch, id, file, piece);
    else writeStaged(batch, id, file, piece);
  }
  return true;
}
