import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, isTransient } from '../../core/errors.ts';
import { slotOfChunk } from '../../core/filesystem/placement.ts';
import { groupBy } from '../../core/group-by.ts';
import { putImagePart, readImagePart } from '../../core/protocol/history-operations.ts';
import {
  deleteChunk,
  deleteChunks,
  MAX_CHUNKS_PER_CALL,
  putChunk,
  putChunks,
  readChunk,
} from '../../core/protocol/osd-operations.ts';
import { catalogRoutes, salvageCatalog, sweepCatalog } from '../history/catalog.ts';
import { readBlob } from '../replica/blob-repair.ts';
import { isRemembered, remember } from '../replica/results.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import { route, type Service, type ServiceContext } from '../service/service.ts';
import { blobSize, describeBlob } from '../storage/blobs.ts';
import { wholeChecksum } from './whole-checksum.ts';

/**
 * Remembered for longer than a grant and a store under it last, or a late copy of an upload would
 * undo a deletion.
 */
const DELETED = 'deleted ';

function deleteIn(batch: WriteBatch, id: number): void {
  const key = BLOB_ROW.key(id);
  const row = batch.getBytes(key);
  if (row) batch.count(-1, -blobSize(row));
  // Also without a row: an upload that broke off may have left its bytes.
  batch.delete(key);
  remember(batch, DELETED, id);
}

/** An OSD keeps immutable chunks by id. It knows nothing of the files that they belong to. */
export function osdService(context: ServiceContext): Service {
  const { host, slots, grants } = context;
  const put = route(
    putChunk,
    async ({ claims, primary, run }, { chunk, data, crc32: expected }) => {
      grants.checkChunk(claims, 'write', chunk);
      const row = describeBlob(data);
      if (wholeChecksum(BLOB_ROW.decode(row)) !== expected)
        throw new DirPathError('EIO', 'the chunk was altered on its way to the server');
      const key = BLOB_ROW.key(chunk.id);
      if (
        await run(
          (batch) =>
            batch.peek(BLOB_ROW, chunk.id) !== undefined || isRemembered(batch, DELETED, chunk.id),
        )
      )
        return null;
      primary.checkSpace();
      await primary.storeBlob(key, data);
      return run((batch) => {
        if (batch.peek(BLOB_ROW, chunk.id) !== undefined) return null;
        if (isRemembered(batch, DELETED, chunk.id)) {
          // Once more, for the bytes that were just written.
          batch.delete(key);
          return null;
        }
        batch.putBytes(key, row);
        batch.count(1, data.length);
        return null;
      });
    },
  );

  // Storing a chunk twice does no harm, so this needs no atomicity across the slots. All start at
  // once, and so share their syncs.
  const putMany = route(putChunks, async (call, { uploads }) => {
    const slotCount = call.primary.table.slots.length;
    const leftOut: number[] = [];
    await forEachParallel(uploads.entries(), MAX_CHUNKS_PER_CALL, async ([position, upload]) => {
      try {
        const primary = slots.primaryOf(slotOfChunk(upload.chunk.id, slotCount));
        await put.handle({ ...call, primary, run: (work) => primary.run(work) }, upload);
      } catch (error) {
        if (!isTransient(error)) throw error;
        leftOut.push(position);
      }
    });
    return leftOut;
  });

  const read = route(readChunk, async ({ claims, primary, run }, { chunk, offset, length }) => {
    grants.checkChunk(claims, 'read', chunk);
    const key = BLOB_ROW.key(chunk.id);
    const findRow = async (): Promise<Buffer> => {
      const row = await run((batch) => batch.getBytes(key));
      if (!row) throw new DirPathError('ENOENT', `chunk ${chunk.id} does not exist`);
      return row;
    };
    const row = await findRow();
    if (offset + length > blobSize(row))
      throw new DirPathError('EINVAL', `chunk ${chunk.id} is shorter than that`);
    const bytes = await readBlob(host, primary.slot, key, row, primary.holders, offset, length);
    if (bytes) return bytes;
    // The chunk may have been deleted or moved away while it was being read.
    await findRow();
    throw new DirPathError('EIO', `no copy of chunk ${chunk.id} passes its checksum`);
  });

  const remove = route(deleteChunk, (call, { chunk }) =>
    call.run((batch) => {
      deleteIn(batch, chunk.id);
      return null;
    }),
  );

  const removeMany = route(deleteChunks, async (call, { ids }) => {
    const slotCount = call.primary.table.slots.length;
    const bySlot = groupBy(ids, (id) => slotOfChunk(id, slotCount));
    const leftOut: number[] = [];
    await forEachParallel(bySlot, bySlot.size, async ([slot, inSlot]) => {
      try {
        await slots.primaryOf(slot).run((batch) => {
          for (const id of inSlot) deleteIn(batch, id);
        });
      } catch (error) {
        if (!isTransient(error)) throw error;
        leftOut.push(...inSlot);
      }
    });
    return leftOut;
  });

  // The parts of a checkpoint's image are chunks that belong to no file, so no MDS gives grants for
  // them.
  const imageRoutes = [
    route(putImagePart, async (call, { id, ...content }) => {
      await put.handle(call, { chunk: grants.forChunk(call.claims, 'write', id), ...content });
      return null;
    }),
    route(readImagePart, async (call, { id }) => {
      const row = await call.run((batch) => batch.getBytes(BLOB_ROW.key(id)));
      const whole = {
        chunk: grants.forChunk(call.claims, 'read', id),
        offset: 0,
        length: row ? blobSize(row) : 0,
      };
      return (await read.handle(call, whole)) as Buffer;
    }),
  ];

  return {
    routes: [put, putMany, read, remove, removeMany, ...imageRoutes, ...catalogRoutes],
    sweep: (primary) => sweepCatalog(context, primary),
    salvage: salvageCatalog,
  };
}
