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
import { type Alias, putAliases } from '../../core/protocol/ranges/sharing-operations.ts';
import { catalogRoutes, salvageCatalog, sweepCatalog } from '../history/catalog.ts';
import { readBlob } from '../replica/blob-repair.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { Row } from '../schema/keys.ts';
import { ALIAS_ROW, BLOB_ROW } from '../schema/rows.ts';
import { route, type Service, type ServiceContext } from '../service/service.ts';
import { blobSize, describeBlob } from '../storage/blobs.ts';
import { originalOf, putAlias, removeChunk, wasDeleted } from './aliases.ts';
import { wholeChecksum } from './whole-checksum.ts';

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
      const isStored = (batch: WriteBatch): boolean => batch.peek(BLOB_ROW, chunk.id) !== undefined;
      const isUnwanted = (batch: WriteBatch): boolean =>
        wasDeleted(batch, chunk.id) || batch.peek(ALIAS_ROW, chunk.id) !== undefined;
      if (await run((batch) => isStored(batch) || isUnwanted(batch))) return null;
      primary.checkSpace();
      await primary.storeBlob(key, data);
      return run((batch) => {
        if (isStored(batch)) return null;
        if (isUnwanted(batch)) {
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

  const share = route(putAliases, async ({ claims, primary }, { aliases }) => {
    const slotOf = ({ id }: { id: number }): number => slotOfChunk(id, primary.table.slots.length);
    for (const { source, alias } of aliases) {
      grants.checkChunk(claims, 'read', source);
      grants.checkChunk(claims, 'write', alias);
      if (slotOf(source) !== slotOf(alias))
        throw new DirPathError('EINVAL', `chunk ${alias.id} is not in the slot of ${source.id}`);
    }
    const sizes = new Map<Alias, number>();
    const bySlot = groupBy(aliases, ({ alias }) => slotOf(alias));
    await forEachParallel(bySlot, bySlot.size, async ([slot, inSlot]) => {
      try {
        const stored = await slots
          .primaryOf(slot)
          .run((batch) => inSlot.map(({ source, alias }) => putAlias(batch, alias.id, source.id)));
        for (const [position, size] of stored.entries()) sizes.set(inSlot[position] as Alias, size);
      } catch (error) {
        if (slot === primary.slot || !isTransient(error)) throw error;
      }
    });
    return aliases.map((alias) => sizes.get(alias) ?? null);
  });

  const read = route(readChunk, async ({ claims, primary, run }, { chunk, offset, length }) => {
    grants.checkChunk(claims, 'read', chunk);
    const findRow = (): Promise<Row> =>
      run((batch) => {
        const key = BLOB_ROW.key(originalOf(batch, chunk.id));
        const row = batch.getBytes(key);
        if (!row) throw new DirPathError('ENOENT', `chunk ${chunk.id} does not exist`);
        return [key, row];
      });
    const [key, row] = await findRow();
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
      removeChunk(batch, chunk.id);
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
          for (const id of inSlot) removeChunk(batch, id);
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
    routes: [put, putMany, share, read, remove, removeMany, ...imageRoutes, ...catalogRoutes],
    sweep: (primary) => sweepCatalog(context, primary),
    salvage: salvageCatalog,
  };
}
