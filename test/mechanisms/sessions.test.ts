import { crc32 } from 'node:zlib';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { openFile } from '../../client/files/opening.ts';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { allocateChunks, commitChunks, open } from '../../core/protocol/mds-operations.ts';
import { putChunk } from '../../core/protocol/osd-operations.ts';
import type { Lock } from '../../core/protocol/session-operations.ts';
import { BareCluster, type User } from './bare-cluster.ts';

let bare: BareCluster;

beforeAll(async () => {
  bare = await BareCluster.start();
});
afterAll(() => bare?.remove());

async function opened({ cluster }: User, path: string) {
  const walker = new Walker(cluster, { uid: 0, gid: 0, groups: [] });
  return (await openFile(walker, parsePath(path), { write: true, create: true })).file;
}

const lock = (type: Lock['type'], start: number, end: number, more = {}): Lock => ({
  owner: 'a',
  family: 'posix',
  type,
  start,
  end,
  pid: 9,
  ...more,
});

test('locks exclude each other by range, type, family and owner', async () => {
  const [first, second] = [await bare.user(), await bare.user()];
  const [ours, theirs] = [await opened(first, '/locked'), await opened(second, '/locked')];
  const take = (wanted: Lock) => first.cluster.session.lock(ours, wanted);
  const meets = (wanted: Lock) => second.cluster.session.testLock(theirs, wanted);
  for (const wanted of [
    lock('write', 0, 10),
    lock('write', 10, 30),
    lock('read', 12, 14),
    lock('unlock', 20, 22),
  ]) {
    expect(await take(wanted)).toBeNull();
  }
  expect(await meets(lock('read', 5, 6))).toEqual({ type: 'write', start: 0, end: 12, pid: 0 });
  expect(await meets(lock('read', 12, 14))).toBeNull();
  expect(await meets(lock('write', 12, 14))).toMatchObject({ type: 'read', start: 12, end: 14 });
  expect(await meets(lock('write', 20, 22))).toBeNull();
  expect(await meets(lock('write', 0, 99, { family: 'flock' }))).toBeNull();
  expect(await take(lock('read', 25, 26, { owner: 'b' }))).toEqual({
    type: 'write',
    start: 22,
    end: 30,
    pid: 9,
  });
  await first.fs.close();
  await expect.poll(() => second.cluster.session.lock(theirs, lock('write', 0, 99))).toBeNull();
});

test('the servers clean up after a dead client, and keep what a living one holds', async () => {
  const [dead, living, other] = [await bare.user(), await bare.user(), await bare.user()];
  const data = Buffer.alloc(100_000, 'x');
  await living.fs.writeFile('/kept', data);
  const kept = await living.fs.open('/kept', { write: true });
  const keptLock = await opened(living, '/kept-lock');
  await living.cluster.session.lock(keptLock, lock('write', 0, 1));

  const file = await opened(dead, '/theirs');
  await dead.cluster.session.lock(file, lock('write', 0, 1));
  const [chunk] = await dead.cluster.call(allocateChunks, {
    file,
    count: 1,
    session: await dead.cluster.session.id(),
  });
  await dead.cluster.call(putChunk, { chunk, data, crc32: crc32(data) });
  expect(bare.storedChunks()).toBe(2);
  // It stops renewing, but can still speak, as a client that was paused.
  dead.cluster.session.stop();

  const closed = await opened(other, '/closed');
  for (const path of ['/kept', '/closed']) await other.fs.unlink(path);
  await bare.change('mds', ({ slots }) => {
    for (const slot of slots)
      Object.assign(slot, {
        epoch: slot.epoch + 1,
        primary: slot.backups[0],
        backups: [slot.primary],
      });
  });

  const wanted = await opened(other, '/theirs');
  await expect.poll(() => other.cluster.session.lock(wanted, lock('write', 0, 1))).toBeNull();
  await expect.poll(() => bare.storedChunks()).toBe(1);
  const late = dead.cluster.call(commitChunks, {
    file,
    offset: 0,
    chunks: [{ id: chunk.id, length: data.length }],
  });
  await expect(late).rejects.toMatchObject({ code: 'EKEYEXPIRED' });
  await expect(dead.fs.writeFile('/theirs', 'under a lost lock')).rejects.toMatchObject({
    code: 'EIO',
  });
  expect((await other.fs.stat('/theirs')).size).toBe(0);

  // A file that nobody had open shows that the time of grace is over.
  await expect
    .poll(() => other.cluster.call(open, { file: closed, access: 0 }).catch((error) => error.code))
    .toBe('ESTALE');
  await kept.append('!');
  expect(String(await kept.read(data.length - 1, 5))).toBe('x!');
  expect((await kept.stat()).nlink).toBe(0);
  expect(
    await other.cluster.session.testLock(await opened(other, '/kept-lock'), lock('read', 0, 1)),
  ).not.toBeNull();
  await kept.close();
  await expect.poll(() => bare.storedChunks()).toBe(0);
});
