import { afterAll, beforeAll, expect, test } from 'vitest';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { MiB } from '../../core/limits.ts';
import { setQuota, volumeUsage } from '../../core/protocol/volume-operations.ts';
import { BareCluster, type User } from './bare-cluster.ts';

let bare: BareCluster;
let admin: User;

beforeAll(async () => {
  bare = await BareCluster.start();
  admin = await bare.user();
});
afterAll(() => bare?.remove());

const limit = async (path: string, limitBytes: number) =>
  admin.cluster.call(setQuota, { directory: (await admin.fs.stat(path)).id, limitBytes });
const codeOf = (work: Promise<unknown>) =>
  work.then(
    () => 'ok',
    (error) => error.code,
  );

async function usageOf(path: string) {
  const directory = await new Walker(admin.cluster, { uid: 0, gid: 0, groups: [] }).directory(
    parsePath(path),
  );
  return admin.cluster.call(volumeUsage, { directory });
}

test('a volume counts its tree without holes, refuses what does not fit, and makes room when files go', async () => {
  const { fs } = admin;
  await fs.mkdir('/volume');
  await limit('/volume', MiB);
  await fs.mkdir('/volume/a/b', { recursive: true });
  await fs.writeFile('/volume/a/small', 'x'.repeat(1000));
  await fs.writeFile('/volume/a/b/large', Buffer.alloc(600_000));
  await fs.truncate('/volume/a/small', 2 ** 40);
  await expect
    .poll(() => usageOf('/volume/a'))
    .toEqual({ limitBytes: MiB, usedBytes: 601_000, files: 2 });

  const another = () => codeOf(fs.writeFile('/volume/a/b/another', Buffer.alloc(600_000)));
  expect(await another()).toBe('EDQUOT');
  await expect.poll(() => bare.storedChunks()).toBe(1);
  await fs.unlink('/volume/a/b/large');
  await expect.poll(another).toBe('ok');
  await limit('/volume', 3 * MiB);
  await expect.poll(() => codeOf(fs.writeFile('/volume/more', Buffer.alloc(2 * MiB)))).toBe('ok');
  expect(await usageOf('/')).toBeNull();
});

test('nothing enters or leaves a volume uncounted', async () => {
  const { fs } = admin;
  for (const path of ['/one', '/full/inside']) await fs.mkdir(path, { recursive: true });
  await limit('/one', MiB);
  await fs.mkdir('/one/nested');
  await fs.writeFile('/one/file', 'x');
  expect(await codeOf(limit('/full', MiB))).toBe('ENOTEMPTY');
  expect(await codeOf(limit('/one/nested', MiB))).toBe('EINVAL');
  expect(await codeOf(fs.rename('/one/file', '/file'))).toBe('EXDEV');
  expect(await codeOf(fs.link('/one/file', '/file'))).toBe('EXDEV');
  expect(await codeOf(fs.rename('/full', '/one/full'))).toBe('EXDEV');
  await fs.rename('/one/file', '/one/nested/file');
  await fs.rename('/one', '/full/one');
});
