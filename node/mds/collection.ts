import { forEachParallel } from '../../core/concurrency.ts';
import { slotOfChunk } from '../../core/filesystem/placement.ts';
import { groupBy } from '../../core/group-by.ts';
import {
  deleteChunk,
  deleteChunks,
  MAX_DELETES_PER_CALL,
} from '../../core/protocol/osd-operations.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import type { Router } from '../../core/routing/router.ts';
import { bury } from '../history/kept-chunks.ts';
import { isJournalReserved } from '../namespace/journal-row.ts';
import {
  allocatedBytes,
  charge,
  endUpload,
  getFile,
  putFile,
  setInline,
} from '../namespace/records.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import {
  DEAD_ROW,
  FILE_ROW,
  RESERVATION_ROW,
  TRASH_ROW,
  UPLOAD_ROW,
  XATTR_ROW,
} from '../schema/rows.ts';
import type { ServiceContext } from '../service/service.ts';
import { extentsIn, punch } from './chunks/extents.ts';
import { isKeptOpen } from './open-files.ts';

const BATCH = 512;
const MAX_WRITES = 4096;
/** The undo rows of a file can take 80 KiB, and all must fit in one entry of the log. */
const RECORDED_BATCH = 64;
const PARALLEL_DELETES = 16;

/**
 * True once nothing is left of it, or a session keeps it open. Closing puts it back in the trash.
 */
function destroy(batch: WriteBatch, id: number): boolean {
  const file = getFile(batch, id);
  if (file && (file.nlink > 0 || isKeptOpen(batch, id))) {
    charge(batch, file, allocatedBytes(file));
    putFile(batch, id, file);
    return true;
  }
  // A transaction may be giving it a name.
  if (file?.awaitsName && batch.peek(RESERVATION_ROW, FILE_ROW.key(id))) return false;
  if (file) {
    charge(batch, file, 0, -1);
    setInline(batch, id, file, Buffer.alloc(0));
    if (file.hasXattrs) batch.delete(XATTR_ROW.key(id));
    batch.delete(FILE_ROW.key(id));
    if (!file.chunked) return true;
  }
  const extents = extentsIn(batch, id, 0, Number.POSITIVE_INFINITY, BATCH);
  punch(batch, id, extents);
  return extents.length < BATCH;
}

/**
 * `graceMs` is what is left of the time that clients get to reach a new or stalled primary and
 * claim open files.
 */
function emptyTrash(batch: WriteBatch, graceMs: number): void {
  const destroyed = new Set<number>();
  for (const { key } of batch.first(
    TRASH_ROW,
    batch.recorder?.recording ? RECORDED_BATCH : BATCH,
  )) {
    const dueInMs = Math.max(graceMs, idInKey(key) - batch.nowMs);
    const file = idInKey(key, 1);
    batch.sweepWithin(Math.max(0, dueInMs));
    // A batch does not see its own changes to extents, so a file that is listed twice waits for the
    // next one.
    if (dueInMs > 0 || destroyed.has(file) || batch.writes > MAX_WRITES) return;
    destroyed.add(file);
    if (destroy(batch, file)) batch.delete(key);
  }
}

/** Ids rise with time, so the oldest come first. */
function expireUploads(batch: WriteBatch): void {
  for (const { key, value: upload } of batch.first(UPLOAD_ROW, BATCH)) {
    if (upload.expiresMs > batch.nowMs) continue;
    if (upload.session && isJournalReserved(batch, upload.session)) continue;
    endUpload(batch, idInKey(key));
    bury(batch, idInKey(key));
  }
}

/** One call for each OSD. Returns the chunks whose slots have moved, or are not served just now. */
async function deleteTogether(router: Router, ids: number[]): Promise<number[]> {
  const slots = router.tables.latest.osd?.slots ?? [];
  const byPrimary = groupBy(ids, (id) => slots[slotOfChunk(id, slots.length)]?.primary);
  const leftOut: number[] = [];
  await forEachParallel(byPrimary.values(), PARALLEL_DELETES, async (group) => {
    leftOut.push(...(await router.call(deleteChunks, { ids: group })));
  });
  return leftOut;
}

/**
 * Gives back the space of deleted files, overwritten chunks and abandoned uploads, one batch at a
 * time.
 */
export async function collectGarbage({ router }: ServiceContext, primary: Primary): Promise<void> {
  await primary.run((batch) => {
    emptyTrash(batch, SESSION_LEASE_MS - primary.steadyMs());
    expireUploads(batch);
  });
  const dead = await primary.run((batch) =>
    batch.first(DEAD_ROW, MAX_DELETES_PER_CALL).map(({ key }) => idInKey(key)),
  );
  if (dead.length === 0) return;
  const single = router.allows(deleteChunks) ? await deleteTogether(router, dead) : dead;
  await forEachParallel(single, PARALLEL_DELETES, (id) =>
    router.call(deleteChunk, { chunk: { id } }),
  );
  await primary.run((batch) => {
    for (const id of dead) batch.delete(DEAD_ROW.key(id));
    batch.sweepWithin(0);
  });
}
