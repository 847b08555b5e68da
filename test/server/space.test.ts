import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { MemberStatus } from '../../client/admin/status.ts';
import type { DirPathClient } from '../../client/index.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { CHUNK_BYTES, KiB, MiB } from '../../core/limits.ts';
import { MAX_SMALL_BYTES } from '../../core/protocol/mds-operations.ts';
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
  'finish|outcome|renewSession|endedSessions|keepOpen|deleteChunk|listPlacedDirectories|countEntries';
const calls = () =>
  metricTotal(members, 'dirpath_requests_total', new RegExp(`operation="(?!(${BACKGROUND})")`));

/** What the OSDs' disks hold, per copy. */
async function chunkFiles(): Promise<{ files: number; bytes: number }> {
  const sizes: number[] = [];
  for (const { name } of tier('osd')) {
    for (const entry of await readdir(join(cluster.directory, 'servers', name, 'chunks'), {
      recursive: true,
      withFileTypes: true,
    })) {
      if (entry.isFile()) sizes.push((await stat(join(entry.parentPath, entry.name))).size);
    }
  }
  return {
    files: sizes.length / COPIES,
    bytes: sizes.reduce((sum, size) => sum + size, 0) / COPIES,
  };
}

async function removeAndAwaitSpace(path: string): Promise<void> {
  await fs.rm(path, { recursive: true });
  await expect.poll(chunkFiles).toEqual({ files: 0, bytes: 0 });
  await expect.poll(() => metricTotal(members, 'dirpath_stored_bytes')).toBe(0);
  await expect.poll(() => metricTotal(members, 'dirpath_entries')).toBe(0);
}

test('the space of overwritten, truncated, replaced and deleted files comes back', async () => {
  await fs.mkdir('/space');
  await fs.writeFile('/space/small', 'inline');
  await fs.writeFile('/space/file', noise(1, 3 * CHUNK_BYTES));
  expect(await chunkFiles()).toEqual({ files: 3, bytes: 3 * CHUNK_BYTES });

  const data = noise(2, 3 * CHUNK_BYTES);
  const file = await fs.open('/space/file', { write: true });
  await file.write(0, data);
  await file.close();
  await expect.poll(chunkFiles).toEqual({ files: 3, bytes: 3 * CHUNK_BYTES });

  const size = CHUNK_BYTES + 100 * KiB;
  await fs.truncate('/space/file', size);
  await expect.poll(chunkFiles).toEqual({ files: 2, bytes: size });

  await fs.link('/space/file', '/space/link');
  await fs.unlink('/space/file');
  await fs.writeFile('/space/other', noise(3, MiB));
  await fs.rename('/space/small', '/space/other');
  await expect.poll(chunkFiles).toEqual({ files: 2, bytes: size });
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
  await expect.poll(async () => (await chunkFiles()).files).toBeLessThan(10);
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
