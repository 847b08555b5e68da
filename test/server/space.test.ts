import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { MemberStatus } from '../../client/admin/status.ts';
import type { DirPathClient } from '../../client/index.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { CHUNK_BYTES, KiB, MiB } from '../../core/limits.ts';
import { MAX_SMALL_BYTES } from '../../core/protocol/mds-operations.ts';
import { SegmentDirectory } from '../../node/storage/files/segment-directory.ts';
import { noise } from '../client/noise.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { metricTotal } from './scrape.ts';

const COPIES = 2;
let cluster: LocalCluster;
let fs: DirPathClient;
let members: MemberStatus[];

beforeAll(async () => {
  cluster = await LocalCluster.start();
  fs = await cluster.connect();
  ({ members } = await cluster.status());
});
afterAll(() => cluster?.remove());

const tier = (role: string) => members.filter((member) => member.role === role);

/**
 * What goes on whatever a client does: the ends of transactions, sessions, and the operator's
 * inspections of directories.
 */
const BACKGROUND =
  'finish|outcome|renewSession|endedSessions|keepOpen|deleteChunks?|listPlacedDirectories|countEntries';
const calls = () =>
  metricTotal(members, 'dirpath_requests_total', new RegExp(`operation="(?!(${BACKGROUND})")`));

/** What the OSDs hold, per copy: their chunks, and the size of the segments on their disks. */
async function stored(): Promise<{ chunks: number; bytes: number }> {
  let bytes = 0;
  for (const { name } of tier('osd')) {
    const segments = new SegmentDirectory(join(cluster.directory, 'servers', name, 'segments'));
    for (const size of (await segments.list()).values()) bytes += size;
  }
  const chunks = await metricTotal(tier('osd'), 'dirpath_entries');
  return { chunks: chunks / COPIES, bytes: bytes / COPIES };
}

/** Compaction leaves up to a quarter more than what lives. */
async function awaitStored(chunks: number, liveBytes: number): Promise<void> {
  await expect
    .poll(() => metricTotal(tier('osd'), 'dirpath_stored_bytes'))
    .toBe(COPIES * liveBytes);
  await expect.poll(async () => (await stored()).bytes).toBeLessThanOrEqual(1.25 * liveBytes);
  expect((await stored()).chunks).toBe(chunks);
}

async function removeAndAwaitSpace(path: string): Promise<void> {
  await fs.rm(path, { recursive: true });
  await awaitStored(0, 0);
  await expect.poll(() => metricTotal(members, 'dirpath_stored_bytes')).toBe(0);
  await expect.poll(() => metricTotal(members, 'dirpath_entries')).toBe(0);
}

test('the space of overwritten, truncated, replaced and deleted files comes back', async () => {
  await fs.mkdir('/space');
  await fs.writeFile('/space/small', 'inline');
  await fs.writeFile('/space/file', noise(1, 3 * CHUNK_BYTES));
  expect(await stored()).toEqual({ chunks: 3, bytes: 3 * CHUNK_BYTES });

  const data = noise(2, 3 * CHUNK_BYTES);
  const file = await fs.open('/space/file', { write: true });
  await file.write(0, data);
  await file.close();
  await awaitStored(3, 3 * CHUNK_BYTES);

  const size = CHUNK_BYTES + 100 * KiB;
  await fs.truncate('/space/file', size);
  await awaitStored(2, size);

  await fs.link('/space/file', '/space/link');
  await fs.unlink('/space/file');
  await fs.writeFile('/space/other', noise(3, MiB));
  await fs.rename('/space/small', '/space/other');
  await awaitStored(2, size);
  expect((await fs.readFile('/space/link')).equals(data.subarray(0, size))).toBe(true);
  await removeAndAwaitSpace('/space');
});

test('a fragmented file is compacted while it is written and read, and stays right', async () => {
  const expected = noise(4, 2 * MiB);
  await fs.writeFile('/fragmented', expected);
  const file = await fs.open('/fragmented', { write: true });
  const puts = () => metricTotal(tier('osd'), 'dirpath_requests_total', /"putChunk",outcome="ok"/);
  const before = await puts();
  // Our writes are too large to be staged, so the stores beyond them are compactions.
  for (let writes = 0; writes < 200 || (await puts()) - before - writes < 2; ) {
    const data = noise(++writes, MAX_SMALL_BYTES + 3000);
    const offset = 20_000 + (data.readUInt32BE() % (expected.length - 100_000));
    await file.write(offset, data);
    data.copy(expected, offset);
    if (writes % 10 === 0) expect((await fs.readFile('/fragmented')).equals(expected)).toBe(true);
  }
  await expect.poll(async () => (await stored()).chunks).toBeLessThan(10);
  expect((await fs.readFile('/fragmented')).equals(expected)).toBe(true);
  await file.close();
  await removeAndAwaitSpace('/fragmented');
});

test.each(['file', 'directory'])(
  'a cold stat of a %s at depth 20 takes two metadata calls',
  async (type) => {
    const directory = '/deep'.repeat(19);
    await fs.mkdir(`${directory}/directory`, { recursive: true });
    await fs.writeFile(`${directory}/file`, 'x');
    const before = await calls();
    const cold = await cluster.connect();
    expect((await cold.stat(`${directory}/${type}`)).type).toBe(type);
    expect((await calls()) - before).toBe(2);
  },
);

test('renaming a directory moves no file entry', async () => {
  const files = Array.from({ length: 600 }, (_, n) => `d${n % 20}/f${n}`);
  for (let n = 0; n < 20; n++) await fs.mkdir(`/parent/old/d${n}`, { recursive: true });
  await forEachParallel(files, 32, (path) => fs.writeFile(`/parent/old/${path}`, path));
  const state = async (base: string) => ({
    where: JSON.parse(await cluster.run('where', '--json', `${base}/${files[0]}`)).locations,
    attributes: await Promise.all(files.map((path) => fs.stat(`${base}/${path}`))),
    entries: await Promise.all(members.map((member) => metricTotal([member], 'dirpath_entries'))),
    moved: await metricTotal(members, 'dirpath_moved_bytes_total'),
  });
  const before = await state('/parent/old');
  const requestsBefore = await calls();
  await fs.rename('/parent/old', '/parent/new');
  expect((await calls()) - requestsBefore).toBeLessThan(20);
  expect(await state('/parent/new')).toEqual(before);
});
