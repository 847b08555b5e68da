import { lengthOf } from '../../core/codec.ts';
import { DirPathError } from '../../core/errors.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';
import * as operations from '../../core/protocol/mds-operations.ts';
import type { ArgsOf } from '../../core/protocol/operation.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { getInline, setInline } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW, UPLOAD_ROW } from '../schema/rows.ts';
import type { FileRecord } from '../schema/values.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { describeFile, type Opener } from './attributes.ts';
import { endOf, extentsIn, punch, sliceOf } from './chunks/extents.ts';
import { separateStaged, withStagedInline } from './chunks/layouts.ts';
import { abandonUpload, beginUploads } from './chunks/uploads.ts';
import { writeChunks, writePieces } from './chunks/writes.ts';
import { openAccess, writerTopic } from './open-access.ts';
import type { MdsParts } from './parts.ts';

const MAX_LAYOUT_EXTENTS = 256;
const MAX_TRUNCATED_EXTENTS = 4096;

/** Null is the end of the file. */
const startOf = (offset: number | null, file: FileRecord): number => offset ?? file.size;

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
  { offset, length, withStaged }: Omit<ArgsOf<typeof operations.readLayout>, 'file'>,
): operations.Layout {
  let end = Math.max(offset, Math.min(file.size, offset + length));
  const found =
    file.chunked && offset < end ? extentsIn(batch, id, offset, end, MAX_LAYOUT_EXTENTS) : [];
  const last = found[MAX_LAYOUT_EXTENTS - 1];
  if (last) end = Math.min(end, endOf(last));
  const { stored, staged } = separateStaged(
    batch,
    found.map((extent) => sliceOf(extent, offset, end)),
  );
  const extents = stored.map((extent) => ({
    ...extent,
    grant: grants.forChunk(claims, 'read', extent.chunk).grant,
  }));
  const inline =
    offset < file.inlineBytes ? getInline(batch, id, file).subarray(offset, end) : Buffer.alloc(0);
  const layout = { size: file.size, version: file.version, end, inline, extents };
  if (staged.length === 0) return layout;
  return withStaged ? { ...layout, staged } : withStagedInline(layout, offset, staged);
}

/** Reading and writing the bytes of files. */
export function contentRoutes(parts: MdsParts): Route[] {
  const { grants, quotas, sessions } = parts;
  const { withFile, markWritten } = openAccess(parts);

  const allocate = (
    call: Call,
    batch: WriteBatch,
    file: number,
    count: number,
    session: string,
  ): Granted[] => {
    sessions.watch(session, call.primary);
    return beginUploads(batch, file, count, session).map((chunk) =>
      grants.forChunk(call.claims, 'write', chunk),
    );
  };

  const writeSmall = (
    call: Call,
    { file: granted, ranges, lockedBy }: ArgsOf<typeof operations.writeSmall>,
    { mayStage }: { mayStage: boolean },
  ): Promise<boolean> =>
    withFile(call, granted, WRITE, (batch, file) => {
      const pieces = ranges.map(({ offset, data }) => ({ start: startOf(offset, file), data }));
      if (!writePieces(batch, granted.id, file, pieces, { mayStage })) return false;
      call.primary.checkSpace();
      markWritten(call, batch, granted, file, lockedBy);
      return true;
    });

  return [
    route(operations.readLayout, (call, { file: granted, ...range }) =>
      withFile(call, granted, READ, (batch, file) => {
        batch.dependencies.push(FILE_ROW.key(granted.id));
        return layoutOf(batch, { grants, claims: call.claims }, granted.id, file, range);
      }),
    ),

    route(operations.writeInline, (call, { file, offset, data, lockedBy }) =>
      writeSmall(call, { file, ranges: [{ offset, data }], lockedBy }, { mayStage: false }),
    ),

    route(operations.writeSmall, (call, args) =>
      writeSmall(call, args, { mayStage: operations.allowsStaging(call.primary.table) }),
    ),

    route(operations.allocateChunks, (call, { file: granted, count, session }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        call.primary.checkSpace();
        quotas.checkRoom(file.volume);
        return allocate(call, batch, granted.id, count, session);
      }),
    ),

    route(operations.commitChunks, (call, { file: granted, offset, chunks, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        const length = lengthOf(chunks);
        writeChunks(batch, granted.id, file, [{ start: startOf(offset, file), length }], chunks);
        markWritten(call, batch, granted, file, lockedBy);
        return null;
      }),
    ),

    route(operations.commitRanges, (call, { file: granted, ranges, chunks, sparesFor, lockedBy }) =>
      withFile(call, granted, WRITE, (batch, file) => {
        // Its chunks may have been spares, which were given out before the disk filled up.
        call.primary.checkSpace();
        const spans = ranges.map(({ offset, length }) => ({
          start: startOf(offset, file),
          length,
        }));
        writeChunks(batch, granted.id, file, spans, chunks);
        const spares = sparesFor ? allocate(call, batch, granted.id, chunks.length, sparesFor) : [];
        markWritten(call, batch, granted, file, lockedBy);
        return spares;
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
