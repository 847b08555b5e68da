import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { rootWalker } from '../../client/archive/directory-ref.ts';
import { parsePath } from '../../client/files/paths.ts';
import type { DirPathClient } from '../../client/library/client.ts';
import { FEATURE_LEVELS, SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import { MAX_ACL_ENTRIES } from '../../core/filesystem/acl.ts';
import { MAX_GROUPS } from '../../core/limits.ts';
import { applyDelegated, delegate } from '../../core/protocol/delegation-operations.ts';
import { setXattr } from '../../core/protocol/xattr-operations.ts';
import { clientKey } from '../../core/security/keys.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { encodeAcl } from '../client/linux/acls.ts';
import { putAcl, rightsAt } from '../support/acls.ts';
import { BareCluster, type User } from './bare-cluster.ts';

const ALICE = { uid: 1000, gid: 1000, groups: [] };
const BOB = { uid: 1001, gid: 1001, groups: [] };
const SHARED = 'u::7,u:1000:7,g::0,m::7,o::0';

let bare: BareCluster;
let root: User;
let alice: DirPathClient;
let bob: DirPathClient;
let top: string;
let tests = 0;

beforeAll(async () => {
  bare = await BareCluster.start();
  root = await bare.user('none');
  const tied = clientKey(bare.clusterKey, 'alice', { user: { uid: 1000, gid: 1000 } });
  alice = (await bare.user('eager', tied)).fs;
  bob = (await bare.user('eager')).fs.asUser(BOB);
});
beforeEach(async () => {
  top = `/test${tests++}`;
  await root.fs.mkdir(top);
});
afterAll(() => bare?.remove());

const fails = (work: Promise<unknown>, code: string) =>
  expect(work).rejects.toMatchObject({ code });
const outcomes = (results: PromiseSettledResult<unknown>[]) =>
  results.map((result) => (result.status === 'fulfilled' ? 'ok' : result.reason.code));

test("a file's list holds for single calls and batches, and a change recalls what is cached", async () => {
  const path = `${top}/file`;
  await root.fs.writeFile(path, 'text');
  await putAcl(root.cluster, path, 'access', 'u::6,u:1000:6,u:1001:0,g::4,m::6,o::4');
  await alice.writeFile(path, 'hers');
  expect(String(await alice.readFile(path))).toBe('hers');
  await fails(bob.readFile(path), 'EACCES');
  expect(outcomes([...(await alice.readFiles([path])), ...(await bob.readFiles([path]))])).toEqual([
    'ok',
    'EACCES',
  ]);
  await fails(putAcl(root.cluster, path, 'access', SHARED, ALICE), 'EPERM');
  await root.fs.chmod(path, 0o644);
  await fails(alice.writeFile(path, ''), 'EACCES');
  await alice.readFile(path);
  await putAcl(root.cluster, path, 'access', 'u::6,u:1000:0,g::4,m::4,o::4');
  await fails(alice.readFile(path), 'EACCES');
  await bob.readFile(path);
});

test("a directory's list holds in the index and on its MDS", async () => {
  await root.fs.mkdir(`${top}/below`);
  await root.fs.writeFile(`${top}/file`, '');
  const attempts = async (fs: DirPathClient) =>
    outcomes([
      ...(await Promise.allSettled([
        fs.stat(`${top}/below/.`),
        fs.stat(`${top}/file`),
        fs.listPage(top, { attributes: true }),
        fs.mkdir(`${top}/d`).then(() => fs.rmdir(`${top}/d`)),
        fs.writeFile(`${top}/f`, '').then(() => fs.rename(`${top}/f`, `${top}/g`)),
      ])),
      ...(await fs.statMany([`${top}/file`])),
      ...(await fs.writeFiles([{ path: `${top}/many`, content: '' }])),
      ...(await fs.mkdirMany([`${top}/directories`])),
    ]);
  await putAcl(root.cluster, top, 'access', 'u::7,u:1000:7,u:1001:0,g::0,m::7,o::7');
  expect(await attempts(bob)).toEqual(Array(8).fill('EACCES'));
  expect(await attempts(alice)).toEqual(Array(8).fill('ok'));
  await putAcl(root.cluster, top, 'access', 'u::7,u:1000:0,g::0,m::7,o::7');
  expect(await attempts(alice)).toEqual(Array(8).fill('EACCES'));
});

test('every way of making something inherits, and a move does not', async () => {
  await root.fs.writeFile(`${top}/old`, '');
  await putAcl(root.cluster, top, 'default', SHARED);
  await root.fs.rename(`${top}/old`, `${top}/moved`);
  await root.fs.writeFile(`${top}/file`, 'text', { mode: 0o666 });
  await root.fs.mkdir(`${top}/directory`);
  await root.fs.mkdirMany([`${top}/directory/many`]);
  await root.fs.writeFiles([{ path: `${top}/directory/many/file`, content: '' }], { mode: 0o666 });
  await root.fs.symlink('file', `${top}/symlink`);
  for (const name of ['file', 'directory/many/file'])
    expect(await rightsAt(root.cluster, `${top}/${name}`)).toEqual({
      mode: 0o660,
      access: encodeAcl('u::6,u:1000:7,g::0,m::6,o::0'),
    });
  for (const name of ['directory', 'directory/many'])
    expect(await rightsAt(root.cluster, `${top}/${name}`)).toEqual({
      mode: 0o750,
      access: encodeAcl('u::7,u:1000:7,g::0,m::5,o::0'),
      default: encodeAcl(SHARED),
    });
  expect(await rightsAt(root.cluster, `${top}/symlink`)).toEqual({ mode: 0o777 });
  expect(await rightsAt(root.cluster, `${top}/moved`)).toEqual({ mode: 0o644 });
  await root.fs.rename(`${top}/directory`, `${top}-moved`);
  await alice.writeFile(`${top}-moved/many/file`, 'hers');
  expect((await fsck(root.cluster)).problems).toEqual([]);
});

test("the first release's delegations do not get round a default list", async () => {
  const { cluster } = await bare.user('none');
  const session = await cluster.session.assured();
  const shardOf = async (path: string) =>
    cluster.locate(await rootWalker(cluster).exact.directory(parsePath(path)), 0);
  const asked = { session, ids: 1, maxEntries: 10 };
  const [{ id }] = await cluster.call(delegate, { directory: await shardOf(top), ...asked });
  await putAcl(root.cluster, top, 'default', SHARED);
  const directory = await shardOf(top);
  const times = { atimeNs: 1n, mtimeNs: 1n, ctimeNs: 1n };
  const file = { name: Buffer.from('file'), id, uid: 0, gid: 0, mode: 0o644, version: 1, ...times };
  const changes = [{ kind: 'create' as const, ...file, data: Buffer.alloc(0) }];
  await cluster.call(applyDelegated, { directory, session, changes, changedNs: 1n, ids: null });
  expect(await cluster.call(delegate, { directory, ...asked })).toBeNull();
  expect(await rightsAt(cluster, `${top}/file`)).toEqual({
    mode: 0o640,
    access: encodeAcl('u::6,u:1000:7,g::0,m::4,o::0'),
  });
});

test('the longest lists fit in a grant with the most groups', async () => {
  const groups = Array.from({ length: MAX_GROUPS }, (_, index) => 4e9 + index);
  const named = groups.slice(4 - MAX_ACL_ENTRIES).map((gid) => `g:${gid}:7`);
  for (const type of ['access', 'default'] as const)
    await putAcl(root.cluster, top, type, `u::7,g::0,${named},m::7,o::0`);
  await root.fs.asUser({ ...BOB, groups }).writeFile(`${top}/file`, '');
});

test("an extended attribute with a list's name gives no right", async () => {
  const path = `${top}/file`;
  await root.fs.writeFile(path, '', { mode: 0o660 });
  const { id, grant } = await rootWalker(root.cluster).node(parsePath(path), false);
  const name = Buffer.from('system.posix_acl_access');
  await root.cluster.call(setXattr.file, { node: { id, grant }, name, value: encodeAcl(SHARED) });
  await fails(alice.readFile(path), 'EACCES');
});

test('below its feature level no list can be set', async () => {
  const setLevel = async (level: number) => {
    for (const tier of ['index', 'mds'] as const)
      await bare.change(tier, (table) => (table.featureLevel = level));
  };
  await root.fs.writeFile(`${top}/file`, '');
  await setLevel(FEATURE_LEVELS.bulk);
  try {
    for (const path of [top, `${top}/file`])
      await fails(putAcl(root.cluster, path, 'access', SHARED), 'ENOTSUP');
  } finally {
    await setLevel(SUPPORTED_LEVEL);
  }
});
