import { DirPathError } from '../../core/errors.ts';
import { modeAfterWrite, READ, WRITE } from '../../core/filesystem/permissions.ts';
import { CHUNK_BYTES, INLINE_BYTES, MAX_FILE_BYTES } from '../../core/limits.ts';
import { exclusiveTopic } from '../../core/protocol/lease.ts';
import * as operations from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { allocatedBytes, charge, getInline, putFile, setInline } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW, UPLOAD_ROW } from '../schema/rows.ts';
import type { FileRecord } from '../schema/values.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { readFile } from '../transactions/reservations.ts';
import { describeFile, type Opener } from './attributes.ts';
import { endOf, extentsIn, markFragmented, punch, putExtent, sliceOf } from './extents.ts';
import { checkLocked } from './locks.ts';
import type { MdsParts } from './parts.ts';
import { abandonUpload, beginUploads, commitUpload } from './uploads.ts';

const MAX_LAYOUT_EXTENTS = 256;
const MAX_TRUNCATED_EXTENTS = 4096;
/** Past this many, an overwrite would not fit in one entry of the log. */
const MAX_OVERWRITTEN_EXTENTS = 32_768;

const writerTopic = (file: number): string => exclusiveTopic(FILE_ROW.key(file));

function overwrite(
  batch: WriteBatch,
  id: number,
  file: FileRecord,
  start: number,
  end: number,
): void {
  if (end > MAX_FILE_BYTES) throw new DirPathError('EFBIG');
  if (file.chunked && start < file.size) {
    const extents = extentsIn(batch, id, start, end, MAX_OVERWRITTEN_EXTENTS);
    if (extents.length === MAX_OVERWRITTEN_EXTENTS) {
      throw new DirPathError(
        'EMSGSIZE',
        `the write covers ${MAX_OVERWRITTEN_EXTENTS} or more extents; write less at once`,
      );
    }
    file.extentBytes -= punch(batch, id, extents, start, end);
  }
  file.size = Math.max(file.size, end);
}

/** True once the file has the size. */
function resize(batch: WriteBatch, id: number, file: FileRecord, size: number): boolean {
  if (file.chunked && size < file.size) {
    // From the end, so that the file is a true prefix of what it was after each step.
    let cut = size;
    let extents = extentsIn(batch, id, cut, file.size, MAX_TRUNCATED_EXTENTS);
    while (extents.length === MAX_TRUNCATED_EXTENTS) {
      cut = Math.ceil((cut + file.size) / 2);
      extents = extentsIn(batch, id, cut, file.size, MAX_TRUNCATED_EXTENTS);
    }
    file.extentBytes -= punch(batch, id, extents, cut);
    file.size = cut;
  } else {
    file.size = size;
  }
  if (file.size < file.inlineBytes)
    setInline(batch, id, file, getInline(batch, id, file).subarray(0, file.size));
  return file.size === size;
}

export function layoutOf(
  batch: WriteBatch,
  { grants, claims }: Pick<Opener, 'grants' | 'claims'>,
  id: number,
  file: FileRecord,
  offset: number,
  length: number,
): operations.Layout {
  let end = Math.max(offset, Math.min(file.size, offset + length));
  const found =
    file.chunked && offset < end ? extentsIn(batch, id, offset, end, MAX_LAYOUT_EXTENTS) : [];
  const last = found[MAX_LAYOUT_EXTENTS - 1];
  if (last) end = Math.min(end, endOf(last));
  const extents = found.map((extent) => ({
    ...sliceOf(extent, offset, end),
    grant: grants.forChunk(claims, 'read', extent.chunk).grant,
  }));
  const inline =
    offset < file.inlineBytes ? getInline(batch, id, file).subarray(offset, end) : Buffer.alloc(0);
  return { size: file.size, version: file.version, end, inline, extents };
}

/** Reading and writing the bytes of files. */
export function contentRoutes({ grants, participant, quotas, sessions }: MdsParts): Route[] {
  const withFile = <T>(
    call: Call,
    granted: Granted,
    access: number,
    work: (batch: WriteBatch, file: FileRecord) => T,
  ): Promise<T> =>
    participant.run(call, (batch) => {
      if (!(grants.file(call.claims, granted).access & access)) throw new DirPathError('EBADF');
      const file = readFile(batch, granted.id);
      if (!file) throw new DirPathError('ESTALE');
      return work(batch, file);
    });

  const markWritten = (
    call: Call,
    batch: WriteBatch,
    granted: Granted,
    file: FileRecord,
    lockedBy: string | undefined,
  ): void => {
    checkLocked(batch, granted.id, lockedBy);
    const addedBytes = allocatedBytes(file) - file.chargedBytes;
    charge(batch, file, allocatedBytes(file));
    const mode = modeAfterWrite(grants.file(call.claims, granted).caller, file);
    // The clock has milliseconds, and whoever compares times must still see each write.
    const mtimeNs =
      file.mtimeNs / 1_000_000n === batch.nowNs / 1_000_000n ? file.mtimeNs + 1n : batch.nowNs;
    putFile(batch, granted.id, {
      ...file,
      mode,
      version: file.version + 1,
      mtimeNs,
      ctimeNs: mtimeNs,
    });
    batch.changesPermissions = mode !== file.mode;
    batch.touch(writerTopic(granted.id));
    quotas.admit(batch, file.volume, addedBytes);
  };

  return [
    route(operations.readLayout, (call, { file: granted, offset, length }) =>
      withFile(call, granted, READ, (batch, file) => {
        batch.dependencies.push(FILE_ROW.key(granted.id));
        return layoutOf(batch, { grants, claims: call.claims }, granted.id, file, offset, length);
      }),
    ),

    route(operations.writeInline, (call, { file: granted, offset, data, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        const start = offset ?? file.size;
        const end = start + data.length;
        if (end > INLINE_BYTES) return false;
        call.primary.checkSpace();
        const inline = Buffer.concat(
          [getInline(batch, granted.id, file)],
          Math.max(file.inlineBytes, end),
        );
        data.copy(inline, start);
        setInline(batch, granted.id, file, inline);
        overwrite(batch, granted.id, file, start, end);
        markWritten(call, batch, granted, file, lockedBy);
        return true;
      }),
    ),

    route(operations.allocateChunks, (call, { file: granted, count, session }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        call.primary.checkSpace();
        quotas.checkRoom(file.volume);
        sessions.watch(session, call.primary);
        return beginUploads(batch, granted.id, count, session).map((chunk) =>
          grants.forChunk(call.claims, 'write', chunk),
        );
      }),
    ),

    route(operations.commitChunks, (call, { file: granted, offset, chunks, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        const { id } = granted;
        const first = offset ?? file.size;
        const end = chunks.reduce((sum, chunk) => sum + chunk.length, first);
        overwrite(batch, id, file, first, end);
        if (first < file.inlineBytes && end >= file.inlineBytes)
          setInline(batch, id, file, getInline(batch, id, file).subarray(0, first));
        let start = first;
        for (const { id: chunk, length } of chunks) {
          const extent = { start, length, chunk, chunkOffset: 0 };
          commitUpload(batch, chunk, { file: id, size: length, liveBytes: length });
          putExtent(batch, id, extent);
          if (file.chunked && length < CHUNK_BYTES) markFragmented(batch, id, extent);
          start += length;
        }
        markWritten(
          call,
          batch,
          granted,
          { ...file, chunked: true, extentBytes: file.extentBytes + end - first },
          lockedBy,
        );
        return null;
      }),
    ),

    route(operations.abandonChunks, (call, { file, chunks }) =>
      call.run((batch) => {
        const { id, access } = grants.file(call.claims, file);
        if (!(access & WRITE)) throw new DirPathError('EBADF');
        for (const chunk of chunks)
          if (batch.get(UPLOAD_ROW, chunk)?.file === id) abandonUpload(batch, chunk);
        return null;
      }),
    ),

    route(operations.claimWriter, (call, { file: granted }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        batch.touch(writerTopic(granted.id));
        batch.clearLeases();
        batch.dependencies.push(writerTopic(granted.id));
        return describeFile(batch, granted, file, {
          grants,
          claims: call.claims,
          ...grants.file(call.claims, granted),
        });
      }),
    ),

    route(operations.truncate, (call, { file: granted, size, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        const done = resize(batch, granted.id, file, size);
        markWritten(call, batch, granted, file, lockedBy);
        return done;
      }),
    ),
  ];
}
