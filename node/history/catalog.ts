import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import * as operations from '../../core/protocol/history-operations.ts';
import { deleteChunk } from '../../core/protocol/osd-operations.ts';
import { clockCounter, MAX_COUNTER } from '../namespace/counter.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { CATALOG_ROW } from '../schema/rows.ts';
import { type Call, type Route, route, type ServiceContext } from '../service/service.ts';
import { snapshotLost } from './snapshots.ts';

const MAX_READING = 16;
const MAX_DROPPED = 1024;
const PARALLEL_DELETES = 16;
/**
 * For the ids given out until a slot closes. It is a minute of `clockCounter`, which a later loss
 * must find ahead.
 */
const SKIPPED_NUMBERS = 60_000;

type Catalog = operations.Catalog;

const emptyCatalog = (): Catalog => ({
  lastNumber: 0,
  reading: [],
  checkpoints: [],
  dropped: [],
  expiredToMs: 0,
  highestCounter: 0,
  checkpointMs: 0,
  backupMs: 0,
});

const catalogOf = (batch: WriteBatch): Catalog => batch.get(CATALOG_ROW) ?? emptyCatalog();

/** Ends snapshots or checkpoints, and leaves their images to the sweep. */
function drop(catalog: Catalog, ending: { number: number; parts: number }[]): void {
  const stays = ({ number }: { number: number }): boolean =>
    !ending.some((snapshot) => snapshot.number === number);
  catalog.reading = catalog.reading.filter(stays);
  catalog.checkpoints = catalog.checkpoints.filter(stays);
  for (const { number, parts } of ending) if (parts > 0) catalog.dropped.push({ number, parts });
}

function edit<T>(
  call: Pick<Call, 'run'>,
  work: (catalog: Catalog, nowMs: number) => T,
): Promise<T> {
  return call.run((batch) => {
    const catalog = catalogOf(batch);
    const result = work(catalog, batch.nowMs);
    batch.put(CATALOG_ROW, catalog);
    if (catalog.dropped.length > 0) batch.sweepWithin(0);
    return result;
  });
}

const numbered = <T extends { number: number }>(snapshots: T[], number: number): T[] =>
  snapshots.filter((snapshot) => snapshot.number === number);

export const catalogRoutes: Route[] = [
  route(operations.readCatalog, (call) =>
    call.run((batch) => ({ ...catalogOf(batch), nowMs: batch.nowMs })),
  ),

  route(operations.openSnapshot, (call, { token }) =>
    edit(call, (catalog, nowMs) => {
      const repeated = catalog.reading.find((snapshot) => snapshot.token === token);
      if (repeated) return repeated.number;
      if (catalog.reading.length >= MAX_READING)
        throw new DirPathError(
          'EBUSY',
          `${MAX_READING} backups and checkpoints are under way already`,
        );
      if (catalog.dropped.length >= MAX_DROPPED)
        throw new DirPathError('EBUSY', 'old checkpoints cannot be deleted; see `dirpath status`');
      const number = ++catalog.lastNumber;
      catalog.reading.push({
        number,
        token,
        expiresMs: nowMs + operations.SNAPSHOT_LEASE_MS,
        parts: 0,
      });
      return number;
    }),
  ),

  route(operations.renewSnapshot, (call, { number, parts }) =>
    edit(call, (catalog, nowMs) => {
      const [snapshot] = numbered(catalog.reading, number);
      if (!snapshot) throw snapshotLost();
      if (parts > operations.MAX_IMAGE_PARTS)
        throw new DirPathError('EFBIG', 'the metadata is too large for an image');
      snapshot.expiresMs = nowMs + operations.SNAPSHOT_LEASE_MS;
      snapshot.parts = Math.max(snapshot.parts, parts);
      return null;
    }),
  ),

  route(operations.closeSnapshot, (call, { number, backedUp }) =>
    edit(call, (catalog, nowMs) => {
      drop(catalog, numbered(catalog.reading, number));
      if (backedUp) catalog.backupMs = nowMs;
      return null;
    }),
  ),

  route(operations.keepCheckpoint, (call, { checkpoint, highestCounter, keep }) =>
    edit(call, (catalog, nowMs) => {
      const { number } = checkpoint;
      if (numbered(catalog.checkpoints, number).length > 0) return null;
      if (numbered(catalog.reading, number).length === 0) throw snapshotLost();
      catalog.reading = catalog.reading.filter((snapshot) => snapshot.number !== number);
      catalog.checkpoints.push(checkpoint);
      drop(catalog, catalog.checkpoints.slice(0, -keep));
      catalog.highestCounter = Math.max(catalog.highestCounter, highestCounter);
      catalog.checkpointMs = nowMs;
      return null;
    }),
  ),

  route(operations.dropCheckpoint, (call, { number }) =>
    edit(call, (catalog) => {
      drop(catalog, numbered(catalog.checkpoints, number));
      return null;
    }),
  ),

  route(operations.expireHistory, (call, { toMs }) =>
    edit(call, (catalog) => {
      catalog.expiredToMs = Math.max(catalog.expiredToMs, toMs);
      return null;
    }),
  ),

  route(operations.beginRebuild, (call, { counter }) =>
    edit(call, (catalog, nowMs) => {
      drop(catalog, catalog.reading);
      catalog.highestCounter =
        Math.max(catalog.highestCounter, counter, clockCounter(nowMs)) + SKIPPED_NUMBERS;
      if (catalog.highestCounter >= MAX_COUNTER)
        throw new DirPathError('ENOSPC', 'the cluster has used all its ids');
      return { counter: catalog.highestCounter, checkpoints: catalog.checkpoints };
    }),
  ),
];

/**
 * Ends the snapshots whose holders have fallen silent, and deletes the images that are no longer
 * listed.
 */
export async function sweepCatalog({ router }: ServiceContext, primary: Primary): Promise<void> {
  if (primary.slot !== operations.CATALOG_SLOT) return;
  const slot = { run: primary.run.bind(primary) };
  const isOver = (nowMs: number) => (snapshot: { expiresMs: number }) =>
    snapshot.expiresMs <= nowMs;
  if (await slot.run((batch) => catalogOf(batch).reading.some(isOver(batch.nowMs))))
    await edit(slot, (catalog, nowMs) => drop(catalog, catalog.reading.filter(isOver(nowMs))));
  const [image] = await slot.run((batch) => catalogOf(batch).dropped);
  if (!image) return;
  await forEachParallel(Array(image.parts).keys(), PARALLEL_DELETES, (part) =>
    router.call(deleteChunk, { chunk: { id: operations.imageChunk(image.number, part) } }),
  );
  await edit(slot, (catalog) => {
    catalog.dropped = catalog.dropped.filter(({ number }) => number !== image.number);
  });
}

/**
 * Other slots remember the numbers that this one has forgotten, so it skips to one for each minute
 * since 2026.
 */
export function salvageCatalog(batch: WriteBatch): void {
  if (batch.slot !== operations.CATALOG_SLOT) return;
  const catalog = catalogOf(batch);
  drop(catalog, catalog.reading);
  const lastNumber = Math.max(catalog.lastNumber, Math.floor(clockCounter(batch.nowMs) / 60_000));
  batch.put(CATALOG_ROW, { ...catalog, lastNumber });
}
