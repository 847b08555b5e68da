import { readdirSync, readlinkSync } from 'node:fs';
import { appendFile, mkdir, open, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FEATURE_LEVELS, INITIAL_LEVEL } from '../../core/cluster/feature-level.ts';
import type { Member } from '../../core/cluster/table.ts';
import { deferred } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { readBlob } from '../../node/replica/blob-repair.ts';
import type { Host } from '../../node/replica/host.ts';
import type { Slots } from '../../node/replica/slots.ts';
import { PLACES_SLOT, uint16Key } from '../../node/schema/keys.ts';
import {
  BLOB_ROW,
  PLACE_ROW,
  SEGMENT_CONTENT_ROW,
  SEGMENT_USE_ROW,
} from '../../node/schema/rows.ts';
import { Housekeeping } from '../../node/server/housekeeping.ts';
import type { Service } from '../../node/service/service.ts';
import { BLOB_COMMIT_MS, describeBlob } from '../../node/storage/blobs.ts';
import { freeBytesOf } from '../../node/storage/files/chunk-files.ts';
import { CHUNK_LENGTH, contentOf, LoneStore } from './lone-store.ts';

const numbers = (count: number): number[] => Array.from({ length: count }, (_, n) => n + 1);

function reportRoom({ store }: LoneStore, freeBytes: number, reserveBytes: number) {
  const report = { totalBytes: 2 ** 40, freeBytes, reserveBytes, full: freeBytes < reserveBytes };
  return store.segments.measureRoom(async () => report);
}

/** The next read of a segment starts only when it is let go. */
function holdNextRead({ disk: { segmentFiles } }: LoneStore) {
  const reached = deferred();
  const released = deferred();
  const read = segmentFiles.read.bind(segmentFiles);
  vi.spyOn(segmentFiles, 'read').mockImplementationOnce(async (...args) => {
    reached.resolve();
    await released.promise;
    return read(...args);
  });
  return { reached: reached.promise, release: released.resolve };
}

test('chunks that arrive together share one write of a segment, and one of the log', async () => {
  const lone = await LoneStore.start();
  await lone.store.sync();
  const appends = vi.spyOn(lone.disk.segmentFiles, 'append');
  const logWrites = lone.disk.logFiles.map((file) => vi.spyOn(file, 'write'));
  await Promise.all(numbers(64).map((chunk) => lone.putBytes(chunk)));
  expect(appends).toHaveBeenCalledTimes(1);
  expect(logWrites.flatMap(({ mock }) => mock.calls)).toHaveLength(1);
});

test('chunks are files until the cluster has the level, and those stay readable and deletable', async () => {
  const lone = await LoneStore.start(INITIAL_LEVEL);
  const chunks = join(lone.directory, 'chunks');
  await lone.put(1);
  await lone.disk.recordLevel(FEATURE_LEVELS.bulk);
  await lone.put(2);
  lone.hearOfLevel(FEATURE_LEVELS.bulk);
  await lone.put(3);
  await lone.restart();
  expect(await readdir(join(chunks, '0'))).toHaveLength(2);
  expect(await lone.segmentSizes()).toEqual([1]);
  for (const chunk of [1, 2, 3]) expect(await lone.isReadable(chunk)).toBe(true);
  lone.delete(1, 2);
  await lone.restart();
  expect(await readdir(chunks)).toEqual([]);
});

test('free inodes count as space only beside chunk files, and where there is a limit to them', () => {
  const disk = { blocks: 1000, bavail: 800, bsize: 10, files: 100, ffree: 1 };
  expect(freeBytesOf(disk, { countsInodes: true })).toBe(100);
  expect(freeBytesOf(disk, { countsInodes: false })).toBe(8000);
  expect(freeBytesOf({ ...disk, ffree: 90 }, { countsInodes: true })).toBe(8000);
  expect(freeBytesOf({ ...disk, files: 0, ffree: 0 }, { countsInodes: true })).toBe(8000);
});

test('a write that fails harms no other chunk, and its remains are given back', async () => {
  const lone = await LoneStore.start();
  await lone.put(1);
  const { segmentFiles } = lone.disk;
  const append = segmentFiles.append.bind(segmentFiles);
  vi.spyOn(segmentFiles, 'append').mockImplementationOnce(async (segment, position) => {
    await append(segment, position, [Buffer.alloc(CHUNK_LENGTH / 2)]);
    throw new DirPathError('ENOSPC');
  });
  await expect(lone.put(2)).rejects.toMatchObject({ code: 'ENOSPC' });
  await lone.put(3);
  expect(await lone.segmentSizes()).toEqual([1.5, 1]);
  expect(await lone.compact()).toEqual([]);
  expect(await lone.segmentSizes()).toEqual([2]);
  for (const chunk of [1, 3]) expect(await lone.isReadable(chunk)).toBe(true);
});

test("a patch that deletes a stale row spares the bytes of the upload's retry", async () => {
  const lone = await LoneStore.start();
  await lone.put(1, 2);
  lone.store.record(['restart', 0, { sequence: 0, chain: 0 }]);
  await lone.putBytes(1);
  lone.store.record(['patch', 0, [1, 2].map((chunk) => [BLOB_ROW.key(chunk), null])]);
  lone.putRows(1);
  await lone.compact();
  expect(await lone.segmentSizes()).toEqual([1]);
  expect(await lone.isReadable(1)).toBe(true);
});

test.each([
  { reserveBytes: 1024 * MiB, floorBytes: 64 * MiB },
  { reserveBytes: MiB, floorBytes: MiB / 2 },
])('new chunks leave $floorBytes bytes to compaction', async ({ reserveBytes, floorBytes }) => {
  const lone = await LoneStore.start();
  await reportRoom(lone, floorBytes + 3 * CHUNK_LENGTH, reserveBytes);
  await lone.put(1);
  const queued = lone.put(2, 3);
  await expect(lone.put(4)).rejects.toMatchObject({ code: 'ENOSPC' });
  await queued;
  lone.delete(1);
  expect(await lone.compact()).toEqual([]);
  expect(await lone.segmentSizes()).toEqual([2]);
  await reportRoom(lone, floorBytes + CHUNK_LENGTH, reserveBytes);
  await lone.put(4);
});

test('a bad chunk is read from another copy although there is no room to replace it', async () => {
  const lone = await LoneStore.start();
  lone.putRows(1);
  await reportRoom(lone, 0, MiB);
  const host = {
    store: lone.store,
    counters: { checksumErrors: 0 },
    logger: { warn() {} },
    pool: { call: async () => contentOf(1) },
  } as unknown as Host;
  const holders = [{ id: 'other' } as Member];
  const bytes = await readBlob(host, 0, BLOB_ROW.key(1), describeBlob(contentOf(1)), holders);
  expect(bytes?.equals(contentOf(1))).toBe(true);
});

test('a write that fills the disk gives its bytes back at once', async () => {
  const lone = await LoneStore.start();
  await lone.put(1);
  const path = join(lone.directory, 'segments', '1');
  const handle = await open(path);
  await handle.close();
  const writes = vi.spyOn(Object.getPrototypeOf(handle), 'writev');
  onTestFinished(() => writes.mockRestore());
  writes.mockImplementationOnce(async () => {
    await appendFile(path, 'a part');
    throw Object.assign(new Error('no space'), { code: 'ENOSPC' });
  });
  await expect(lone.put(2)).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(await lone.segmentSizes()).toEqual([1]);
  expect(await lone.isReadable(1)).toBe(true);
});

test('a patch that deletes a stale row spares the file of a retry, below level 4', async () => {
  const lone = await LoneStore.start(INITIAL_LEVEL);
  await lone.put(1, 2);
  lone.store.record(['restart', 0, { sequence: 0, chain: 0 }]);
  await lone.putBytes(1);
  lone.store.record(['patch', 0, [1, 2].map((chunk) => [BLOB_ROW.key(chunk), null])]);
  await lone.store.flush();
  lone.putRows(1);
  expect(await lone.isReadable(1)).toBe(true);
  expect(await lone.isReadable(2)).toBe(false);
});

test('a scrub uncovers that a segment has vanished, and new chunks go to another', async () => {
  const lone = await LoneStore.start();
  await lone.put(1);
  await rm(join(lone.directory, 'segments', '1'));
  const host = { store: lone.store, environment: systemEnvironment } as Host;
  const slots = { serving: () => [] } as unknown as Slots;
  await new Housekeeping(host, slots, {} as Service).scrubAll();
  expect(await lone.isReadable(1)).toBe(false);
  await lone.put(2);
  await lone.restart();
  expect(await lone.isReadable(2)).toBe(true);
});

test('the search for strays lets other work in, and spares a chunk that is sent again', async () => {
  const lone = await LoneStore.start();
  const { blobs, segments } = lone.store;
  const write = (chunk: number) => blobs.write(0, BLOB_ROW.key(chunk), Buffer.from('stray'));
  await Promise.all(numbers(600).map(write));
  const later = systemEnvironment.clock.monotonicMs() + 3 * BLOB_COMMIT_MS;
  const time = vi.spyOn(systemEnvironment.clock, 'monotonicMs').mockReturnValue(later);
  onTestFinished(() => time.mockRestore());
  let lookups = 0;
  let retry: Promise<number> | undefined;
  await blobs.discardStrays(0, () => {
    lookups++;
    retry ??= nextTurn().then(async () => {
      const lookupsInFirstTurn = lookups;
      await write(600);
      return lookupsInFirstTurn;
    });
    return false;
  });
  expect(await retry).toBeLessThan(300);
  expect(lookups).toBe(600);
  expect(segments.places.inSlot(0).map(({ chunk }) => chunk)).toEqual([600]);
});

test.skipIf(process.platform !== 'linux')(
  'few segments are open at once, and none that was removed (needs /proc, so Linux)',
  async () => {
    const lone = await LoneStore.start();
    const folder = join(lone.directory, 'segments');
    const isSegment = (descriptor: string): boolean => {
      try {
        return readlinkSync(`/proc/self/fd/${descriptor}`).startsWith(folder);
      } catch {
        return false;
      }
    };
    const opened = () => readdirSync('/proc/self/fd').filter(isSegment).length;
    const { segmentFiles } = lone.disk;
    const segments = numbers(300);
    await mkdir(folder);
    for (const segment of segments) await writeFile(join(folder, `${segment}`), `${segment}`);
    const contents = await Promise.all(segments.map((segment) => segmentFiles.read(segment, 0, 9)));
    expect(contents.map((bytes) => Number(String(bytes)))).toEqual(segments);
    await expect.poll(opened).toBe(256);
    await Promise.all(segments.map((segment) => segmentFiles.remove(segment)));
    expect(opened()).toBe(0);
  },
);

describe('a compaction', () => {
  async function withDeadChunk(): Promise<LoneStore> {
    const lone = await LoneStore.start();
    await lone.put(1, 2, 3);
    lone.delete(3);
    return lone;
  }

  test('that removes a segment under a reader does not fail the read', async () => {
    const lone = await withDeadChunk();
    const { release } = holdNextRead(lone);
    const reading = lone.isReadable(1);
    await lone.compact();
    expect(await lone.segmentSizes()).toEqual([2]);
    release();
    expect(await reading).toBe(true);
  });

  test('does not bring back a chunk that is deleted meanwhile, nor undo a repair', async () => {
    const lone = await withDeadChunk();
    const { places } = lone.store.segments;
    const { reached, release } = holdNextRead(lone);
    const compacting = lone.compact();
    await reached;
    lone.delete(1);
    await lone.putBytes(2);
    const repaired = places.get(0, 2);
    const moves = vi.spyOn(places, 'move');
    release();
    expect(await compacting).toEqual([]);
    // The two copies were in vain, and the repaired chunk was then moved away from them.
    expect(moves.mock.calls.at(-1)?.[0]).toEqual(repaired);
    expect(places.get(0, 1)).toBeUndefined();
    expect(await lone.segmentSizes()).toEqual([1]);
  });

  test('waits for a chunk whose bytes are in the segment, and whose place is yet to come', async () => {
    const lone = await withDeadChunk();
    lone.delete(1, 2);
    const { segmentFiles } = lone.disk;
    const append = segmentFiles.append.bind(segmentFiles);
    const compacting = deferred<string[]>();
    vi.spyOn(segmentFiles, 'append').mockImplementationOnce(async (...args) => {
      await append(...args);
      lone.compact().then(compacting.resolve, compacting.reject);
      // By then a compaction that did not wait has found the segment empty.
      await nextTurn();
    });
    await lone.put(4);
    expect(await compacting.promise).toEqual([]);
    expect(await lone.isReadable(4)).toBe(true);
    expect(await lone.segmentSizes()).toEqual([1]);
  });

  test('keeps a segment with a chunk that it cannot read just now', async () => {
    const lone = await withDeadChunk();
    vi.spyOn(lone.disk.segmentFiles, 'read').mockRejectedValueOnce(new Error('EIO'));
    expect(await lone.compact()).toEqual(['cannot compact a segment']);
    expect(await lone.isReadable(1)).toBe(true);
    expect(await lone.compact()).toEqual([]);
    expect(await lone.segmentSizes()).toEqual([2]);
  });

  const ROWS = {
    'place of a chunk': PLACE_ROW.key(0, 1),
    'content of a segment': SEGMENT_CONTENT_ROW.key(1, 0, 1),
    'live bytes of a segment': SEGMENT_USE_ROW.key(1),
  };
  const cases = Object.keys(ROWS).flatMap((row) => [
    { row, state: 'damaged' },
    { row, state: 'dropped by a rebuild' },
  ]);

  test.each(cases)('loses nothing if the $row is $state', async ({ row, state }) => {
    const lone = await withDeadChunk();
    // A later segment, since a bad row next to the server's own would keep it from starting.
    await lone.store.segments.seal(1);
    await lone.put(4);
    await lone.store.flush();
    await lone.disk.database.write([[uint16Key(PLACES_SLOT) + ROWS[row], Buffer.from('damage')]]);
    if (state !== 'damaged') await lone.disk.requestRebuild();
    await lone.restart();
    await lone.compact();
    for (const chunk of [1, 2, 4]) expect(await lone.isReadable(chunk)).toBe(true);
    lone.delete(1, 2, 4);
    expect(await lone.compact()).toEqual([]);
    expect(await lone.segmentSizes()).toEqual([]);
  });
});

describe('damaged rows about places', () => {
  const PLACE = PLACE_ROW.key(0, 1);
  const CONTENT = SEGMENT_CONTENT_ROW.key(1, 0, 1);
  const USE = SEGMENT_USE_ROW.key(1);

  /** Chunk 1 is alone in segment 1, and the others are in segment 2. */
  async function withDamage(keys: string[], { rebuilt = false, chunks = 2 }): Promise<LoneStore> {
    const lone = await LoneStore.start();
    await lone.put(1);
    await lone.store.segments.seal(1);
    await lone.put(...numbers(chunks).slice(1));
    await lone.store.flush();
    for (const key of keys)
      await lone.disk.database.write([[uint16Key(PLACES_SLOT) + key, Buffer.from('damage')]]);
    if (rebuilt) await lone.disk.requestRebuild();
    await lone.restart();
    return lone;
  }

  test.each([false, true])('fail no read (rebuilt: %s)', async (rebuilt) => {
    const lone = await withDamage([PLACE], { rebuilt });
    expect(await lone.isReadable(1)).toBe(true);
  });

  test('fail no read if the damage is in the key', async () => {
    const lone = await withDamage([`${PLACE}x`], {});
    await lone.disk.database.write([[uint16Key(PLACES_SLOT) + PLACE, null]]);
    await lone.restart();
    expect(await lone.isReadable(1)).toBe(true);
  });

  test.each([false, true])('cost no segment, across a restart (rebuilt: %s)', async (rebuilt) => {
    const lone = await withDamage([CONTENT, USE], { rebuilt });
    expect(await lone.store.segments.removeIfEmpty(1)).toBe(false);
    await lone.restart();
    expect(await lone.store.segments.removeIfEmpty(1)).toBe(false);
    expect(await lone.compact()).toEqual([]);
    expect(await lone.isReadable(1)).toBe(true);
    await lone.restart();
    expect(lone.store.segments.places.inDoubt).toBe(false);
    lone.delete(1);
    await lone.compact();
    expect(await lone.segmentSizes()).toEqual([1]);
  });

  test('are reconciled in pages, between which chunks may go', async () => {
    const lone = await withDamage([USE], { rebuilt: true, chunks: 300 });
    const { places } = lone.store.segments;
    let steps = 0;
    for (const _ of places.reconcile()) {
      steps++;
      lone.delete(1 + steps, 301 - steps);
    }
    expect(steps).toBeGreaterThan(4);
    expect(places.liveBytes(1)).toBe(CHUNK_LENGTH);
    expect(places.liveBytes(2)).toBe((299 - 2 * steps) * CHUNK_LENGTH);
  });
});
