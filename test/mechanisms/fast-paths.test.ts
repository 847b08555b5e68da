import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parsePath } from '../../client/files/paths.ts';
import { grantOf, Walker } from '../../client/files/walker.ts';
import { upload } from '../../client/transfer/upload.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES, MiB } from '../../core/limits.ts';
import { openMany } from '../../core/protocol/batch-operations.ts';
import { applyDelegated, delegate } from '../../core/protocol/delegation-operations.ts';
import { resolve } from '../../core/protocol/index-operations.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { BareCluster, type User } from './bare-cluster.ts';

let bare: BareCluster;
let admin: User;

beforeAll(async () => {
  bare = await BareCluster.start();
  admin = await bare.user('repeated');
});
afterAll(() => bare?.remove());

const FILE_CALLS = [
  'lookup',
  'lookupMany',
  'statMany',
  'readMany',
  'open',
  'readLayout',
  'list',
  'create',
  'createMany',
  'writeInline',
  'writeSmall',
];

async function callsOf(work: () => Promise<unknown>, operations = FILE_CALLS): Promise<number> {
  const total = () => operations.reduce((sum, operation) => sum + bare.count(operation), 0);
  const before = total();
  await work();
  return total() - before;
}

const outcomes = (results: PromiseSettledResult<unknown>[]) =>
  results.map((result) => (result.status === 'fulfilled' ? result.value : result.reason.code));

async function populate(directories: string[], count: number): Promise<string[]> {
  for (const directory of directories) await admin.fs.mkdir(directory, { recursive: true });
  const paths = Array.from(
    { length: count },
    (_, number) => `${directories[number % directories.length]}/f${number}`,
  );
  expect(
    new Set(outcomes(await admin.fs.writeFiles(paths.map((path) => ({ path, content: path }))))),
  ).toEqual(new Set([undefined]));
  return paths;
}

test('a small file is written in one call and read in one', async () => {
  const content = Buffer.alloc(INLINE_BYTES, 7);
  expect(await callsOf(() => admin.fs.writeFile('/small', content))).toBe(1);
  expect(
    await callsOf(async () =>
      expect((await admin.fs.readFile('/small')).equals(content)).toBe(true),
    ),
  ).toBe(1);
  await admin.fs.truncate('/small', INLINE_BYTES + 3);
  expect(
    (await admin.fs.readFile('/small')).equals(Buffer.concat([content], INLINE_BYTES + 3)),
  ).toBe(true);
});

describe('a batch', () => {
  test('takes one call for 256 names of a directory', async () => {
    let paths: string[] = [];
    expect(
      await callsOf(
        async () => (paths = await populate(['/batch/a', '/batch/b'], 1000)),
        ['create', 'createMany'],
      ),
    ).toBe(4);
    expect(
      await callsOf(async () =>
        expect(outcomes(await admin.fs.readFiles(paths)).map(String)).toEqual(paths),
      ),
    ).toBe(4);
    expect(await callsOf(() => admin.fs.statMany(paths))).toBe(4);
  });

  test('gives each path what the single call gives', async () => {
    const { fs } = admin;
    await populate(['/mixed', '/mixed/sub'], 4);
    await fs.writeFile('/mixed/large', Buffer.alloc(100_000, 1));
    await fs.writeFile('/mixed/secret', 'x', { mode: 0o600 });
    await fs.symlink('f0', '/mixed/link');
    await fs.rename('/mixed/sub/f1', '/mixed/moved');
    const names = [
      'f0',
      'large',
      'secret',
      'link',
      'moved',
      'sub',
      'none',
      'f0/',
      'f0/x',
      '..',
      'sub/../f2',
      'x'.repeat(256),
      '\0',
    ];
    const paths = [...names.map((name) => `/mixed/${name}`), '', '/', 7];
    const user = fs.asUser({ uid: 5, gid: 5 });
    const singly = async (call: (path: string) => Promise<unknown>) =>
      outcomes(await Promise.allSettled(paths.map(call)));
    expect(outcomes(await user.readFiles(paths))).toEqual(
      await singly((path) => user.readFile(path)),
    );
    for (const followLink of [true, false])
      expect(outcomes(await user.statMany(paths, { followLink }))).toEqual(
        await singly((path) => user.stat(path, { followLink })),
      );
    await expect(user.statMany('/mixed')).rejects.toMatchObject({ code: 'EINVAL' });
  });

  test('of files gives attributes only for good grants of one slot', async () => {
    const paths = await populate(['/opened/a', '/opened/b', '/opened/c'], 6);
    const walker = new Walker(admin.cluster, { uid: 0, gid: 0, groups: [] });
    const all = await Promise.all(paths.map((path) => walker.node(parsePath(path), false)));
    const [first, , , second] = all.map(grantOf);
    const elsewhere = grantOf(all.find(({ id }) => homeSlotOf(id) !== homeSlotOf(first.id)));
    const files = [first, { ...second, grant: first.grant }, elsewhere, second];
    const sightings = await admin.cluster.call(openMany, { files, access: 0 });
    expect(sightings.map((sighting) => sighting?.found.attributes)).toEqual([
      await admin.fs.stat(paths[0]),
      undefined,
      undefined,
      await admin.fs.stat(paths[3]),
    ]);
  });

  test('writes each file, or says why not', async () => {
    const { fs } = admin;
    await fs.mkdir('/written/sub', { recursive: true });
    await fs.writeFile('/written/old', 'before');
    const large = 'L'.repeat(INLINE_BYTES + 1);
    const contents = { old: 'after', fresh: 'new', large, sub: '', 'none/x': '', bad: 5 };
    const files = Object.entries(contents).map(([name, content]) => ({
      path: `/written/${name}`,
      content,
    }));
    expect(outcomes(await fs.writeFiles([...files, null], { mode: 0o600 }))).toEqual([
      undefined,
      undefined,
      undefined,
      'EISDIR',
      'ENOENT',
      'EINVAL',
      'EINVAL',
    ]);
    expect(
      outcomes(await fs.readFiles(files.slice(0, 3).map(({ path }) => path))).map(String),
    ).toEqual(['after', 'new', large]);
    expect((await fs.stat('/written/fresh')).mode).toBe(0o600);
    const twice = ['1', '2'].map((content) => ({ path: '/written/twice', content }));
    expect(outcomes(await fs.writeFiles(twice, { exclusive: true }))).toEqual([
      undefined,
      'EEXIST',
    ]);
    expect(
      outcomes(
        await fs.asUser({ uid: 5, gid: 5 }).writeFiles([{ path: '/written/theirs', content: '' }]),
      ),
    ).toEqual(['EACCES']);
  });

  test('makes each directory, or says why not', async () => {
    const { fs } = admin;
    await fs.mkdir('/made/old', { recursive: true });
    await fs.writeFile('/made/file', '');
    const names = [
      'a/b/c',
      'a',
      'a/b',
      'old',
      'file',
      'file/x',
      'none/x',
      'twice',
      'twice',
      'end/',
    ];
    const results = await fs.mkdirMany([...names.map((name) => `/made/${name}`), 5], {
      mode: 0o750,
    });
    expect(outcomes(results).map((code) => code ?? 'made')).toEqual([
      ...['made', 'made', 'made', 'EEXIST', 'EEXIST', 'ENOTDIR', 'ENOENT'],
      ...['made', 'EEXIST', 'made', 'EINVAL'],
    ]);
    expect(await fs.stat('/made/a/b/c')).toMatchObject({ type: 'directory', mode: 0o750 });
    expect(await fs.stat('/made')).toMatchObject({ nlink: 6, size: 5 });
    const theirs = fs.asUser({ uid: 5, gid: 5 });
    expect(outcomes(await theirs.mkdirMany(['/made/theirs', '/theirs']))).toEqual([
      'EACCES',
      undefined,
    ]);
    expect((await fs.stat('/theirs')).uid).toBe(5);
    const refused = [{ path: '/made/new/deep/file', content: '' }];
    expect(outcomes(await theirs.writeFiles(refused, { parents: true }))).toEqual(['EACCES']);
  });

  test('makes the directories above its files with one transaction for each depth', async () => {
    const paths = Array.from({ length: 600 }, (_, at) => `/parents/${at % 10}/${at % 200}/f${at}`);
    const files = paths.map((path) => ({ path, content: path }));
    const write = () => admin.fs.writeFiles(files, { parents: true });
    expect(await callsOf(write, ['mkdir', 'mkdirMany', 'create'])).toBe(3);
    expect(outcomes(await admin.fs.readFiles(paths)).map(String)).toEqual(paths);
    expect(await callsOf(write, ['mkdir', 'mkdirMany'])).toBe(0);
  });

  test('is not needed for a file to get its parents', async () => {
    await admin.fs.writeFile('/single/a/file', 'text', { parents: true });
    await pipeline(['text'], admin.fs.createWriteStream('/single/b/file', { parents: true }));
    const read = await admin.fs.readFiles(['/single/a/file', '/single/b/file']);
    expect(outcomes(read).map(String)).toEqual(['text', 'text']);
  });

  test('carries the small files and the directories of an upload', async () => {
    const local = await mkdtemp(join(tmpdir(), 'dirpath-upload-'));
    onTestFinished(() => rm(local, { recursive: true }));
    const names = Array.from({ length: 2000 }, (_, at) => `${at % 10}/${at % 200}/f${at}`);
    for (const name of names) {
      await mkdir(dirname(join(local, name)), { recursive: true });
      await writeFile(join(local, name), name);
    }
    const progress = { files: 0, bytes: 0 };
    const put = () => upload(admin.fs, Buffer.from(local), Buffer.from('/put'), true, progress);
    const transactions = bare.count('mkdirMany');
    expect(await callsOf(put, ['mkdir', 'create'])).toBe(0);
    expect(bare.count('mkdirMany') - transactions).toBeLessThan(70);
    const read = await admin.fs.readFiles(names.map((name) => `/put/${name}`));
    expect(outcomes(read).map(String)).toEqual(names);
  });

  test('splits what would not fit in one frame', async () => {
    await admin.fs.mkdir('/full');
    const files = Array.from({ length: 600 }, (_, number) => ({
      path: `/full/${number}`,
      content: Buffer.alloc(INLINE_BYTES, number),
    }));
    await admin.fs.writeFiles(files);
    const read = outcomes(await admin.fs.readFiles(files.map(({ path }) => path)));
    expect(files.filter(({ content }, number) => !content.equals(read[number]))).toEqual([]);
  });
});

describe('the delegation that mounts of the first release use', () => {
  test('is not given in a volume that is nearly full, so its quota still refuses writes', async () => {
    await admin.fs.mkdir('/tight');
    await admin.cluster.call(setQuota, {
      directory: (await admin.fs.stat('/tight')).id,
      limitBytes: MiB,
    });
    const { cluster, fs } = await bare.user('none');
    await fs.writeFile('/tight/first', '');
    const { target } = await cluster.call(resolve, {
      caller: { uid: 0, gid: 0, groups: [] },
      from: null,
      steps: [Buffer.from('tight')],
    });
    const asking = { session: await cluster.session.id(), ids: 1, maxEntries: 1 };
    expect(
      await cluster.call(delegate, { ...asking, directory: cluster.locate(target, 0) }),
    ).toBeNull();
  });

  test('promises no more than is left of a quota', async () => {
    await admin.fs.mkdir('/roomy');
    await admin.cluster.call(setQuota, {
      directory: (await admin.fs.stat('/roomy')).id,
      limitBytes: 72 * MiB,
    });
    const { cluster, fs } = await bare.user('none');
    await fs.writeFile('/roomy/first', '');
    const granted: number[] = [];
    for (let number = 0; number < 30; number++) {
      await fs.mkdir(`/roomy/${number}`);
      await fs.writeFile(`/roomy/${number}/f`, '');
      const steps = ['roomy', `${number}`].map((step) => Buffer.from(step));
      const { target } = await cluster.call(resolve, {
        caller: { uid: 0, gid: 0, groups: [] },
        from: null,
        steps,
      });
      const directory = cluster.locate(target, 0);
      const ids = await cluster.call(delegate, {
        directory,
        session: await cluster.session.id(),
        ids: 512,
        maxEntries: 1,
      });
      if (ids) granted.push(directory.slot % 3);
    }
    expect(granted.sort()).toEqual([0, 0, 1, 1, 2, 2]);
  });

  test('lets the holder use only its own ids, and nobody else use the delegation', async () => {
    await admin.fs.mkdir('/guarded', { mode: 0o777 });
    const { cluster } = await bare.user();
    const locate = async (uid: number) => {
      const { target } = await cluster.call(resolve, {
        caller: { uid, gid: 0, groups: [] },
        from: null,
        steps: [Buffer.from('guarded')],
      });
      return cluster.locate(target, 0);
    };
    const [directory, session] = [await locate(0), await cluster.session.id()];
    const asking = { session, ids: 1, maxEntries: 0 };
    await expect(
      cluster.call(delegate, { ...asking, directory: await locate(5) }),
    ).rejects.toMatchObject({
      code: 'EPERM',
    });
    const [{ id }] = await cluster.call(delegate, { ...asking, directory });
    const file = {
      kind: 'create',
      uid: 0,
      gid: 0,
      mode: 0o644,
      atimeNs: 1n,
      mtimeNs: 1n,
      ctimeNs: 1n,
      version: 1,
      data: Buffer.alloc(0),
    };
    const apply = (changes: object[], more = {}) =>
      cluster
        .call(applyDelegated, { directory, session, changes, changedNs: 1n, ids: 0, ...more })
        .then(
          () => 'ok',
          ({ code }) => code,
        );
    const named = (name: string, given = id) => ({ ...file, name: Buffer.from(name), id: given });
    expect(await apply([named('a', id + 4096)])).toBe('EINVAL');
    expect(await apply([named('a'), named('b')])).toBe('EINVAL');
    expect(await apply([named('a')], { session: 'x'.repeat(16) })).toBe('ENOLCK');
    expect(await apply([named('a'), { kind: 'unlink', name: Buffer.from('a'), id: id + 1 }])).toBe(
      'EINVAL',
    );
    expect(await apply([named('a')], { ids: null })).toBe('ok');
    expect((await admin.fs.listPage('/guarded')).entries.map(({ name }) => String(name))).toEqual([
      'a',
    ]);
  });
});
