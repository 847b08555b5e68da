import { afterAll, beforeAll, expect, test } from 'vitest';
import { copySome } from '../../client/files/copying.ts';
import { encode } from '../../core/codec.ts';
import { slotOfChunk, slotOfDirectory } from '../../core/filesystem/placement.ts';
import { readLayout } from '../../core/protocol/mds-operations.ts';
import { judgeSharing } from '../../node/fsck/aliases.ts';
import { ChunkEvidence } from '../../node/fsck/evidence.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { homeOf, mdsSlot, Repairer } from '../../node/fsck/repairer.ts';
import { INDEX, readRow, readRows } from '../../node/inspection/source.ts';
import * as records from '../../node/namespace/records.ts';
import { decodeExtent } from '../../node/schema/key-parts.ts';
import { idKey, prefixRange } from '../../node/schema/keys.ts';
import {
  ALIAS_ROW,
  BLOB_ROW,
  CHILD_ROW,
  EXTENT_ROW,
  FILE_ROW,
  HEADER_ROW,
  LIVE_ROW,
  PARENT_ROW,
  SHARER_ROW,
} from '../../node/schema/rows.ts';
import { grantAt } from '../simulation/cluster/direct.ts';
import { contentOf, Load } from './load.ts';
import { FEW_SLOTS, Rig } from './rig.ts';

// Each test does one kind of damage to the rows of a real cluster.

let rig: Rig;
let repairer: Repairer;
beforeAll(async () => {
  rig = await Rig.start({ mds: 1, osd: 1, cluster: { ...FEW_SLOTS, copies: 1 } });
  repairer = new Repairer(rig.cluster, { uid: 0, gid: 0 });
});
afterAll(() => rig?.remove());

const BIG = contentOf('big', 50_000);
const idOf = async (path: string) => (await rig.client.stat(path)).id;
const set = async (at, key: string, value: Buffer | null) =>
  expect(await repairer.repairRows(at, { effects: [[key, value]] })).toBe(true);
const text = async (path: string) => String(await rig.client.readFile(path));
const namesIn = async (path: string) =>
  (await rig.client.listPage(path)).entries.map(({ name }) => `${name}`).sort();

/** `root`/small, `root`/big and `root`/sub/inner. */
async function tree(root: string) {
  await rig.client.mkdir(`${root}/sub`, { recursive: true });
  await rig.client.writeFile(`${root}/small`, 'small');
  await rig.client.writeFile(`${root}/big`, BIG);
  await rig.client.writeFile(`${root}/sub/inner`, 'inner');
  const [top, sub, small, big] = await Promise.all(
    ['', '/sub', '/small', '/big'].map((path) => idOf(root + path)),
  );
  const [extent] = await readRows(
    rig.cluster,
    homeOf(big),
    ...prefixRange(EXTENT_ROW.tag + idKey(big)),
  );
  const { chunk } = decodeExtent(...extent);
  const osd = { tier: 'osd', slot: slotOfChunk(chunk, 16) };
  return { top, sub, small, big, chunk, osd, extentKey: extent[0] };
}

const unlist = (directory: number, name: string, type: string, id: number) =>
  repairer.removeName({ directory, name: Buffer.from(name), entry: { type, id } });

async function editFile(id: number, change: object) {
  const record = FILE_ROW.decode(await readRow(rig.cluster, homeOf(id), FILE_ROW.key(id)));
  await set(homeOf(id), FILE_ROW.key(id), FILE_ROW.encode({ ...record, ...change }));
}

async function unindex(parent: number, name: string, id: number) {
  const effects = [CHILD_ROW.key(parent, Buffer.from(name)), PARENT_ROW.key(id)].map((key) => [
    key,
    null,
  ]);
  await repairer.repairRows(INDEX, { effects, addedEntries: -1 });
}

/** A check finds exactly these and changes nothing; a repair leaves the cluster clean. */
async function expectRepaired(...expected: string[]) {
  const summary = ({ problems }) =>
    problems.map(({ kind, path }) => (path ? `${kind} ${path}` : kind)).sort();
  const checked = await fsck(rig.cluster);
  expect([checked.clean, summary(checked)]).toEqual([false, expected.sort()]);
  const repaired = await fsck(rig.cluster, { repair: true });
  expect(summary(repaired)).toEqual(expect.arrayContaining(expected));
  expect(repaired.problems.filter((problem) => !problem.repaired)).toEqual([]);
  expect(await fsck(rig.cluster)).toMatchObject({ clean: true, problems: [] });
}

test('a sound cluster is clean, with links, holes, overwrites and garbage', async () => {
  await tree('/sound');
  await rig.client.link('/sound/big', '/sound/sub/again');
  await rig.client.symlink('big', '/sound/link');
  const file = await rig.client.open('/sound/big', { write: true });
  await file.write(20_000, BIG.subarray(0, 100));
  await file.truncate(90_000);
  await rig.client.writeFile('/sound/gone', BIG);
  await rig.client.unlink('/sound/gone');
  expect(await fsck(rig.cluster)).toMatchObject({
    clean: true,
    directories: 2,
    entries: 7,
    problems: [],
  });
});

test('the command names the file, exits with 1 until it is repaired, and prints JSON', async () => {
  await editFile((await tree('/command')).small, { nlink: 3 });
  expect(await rig.local.attempt('fsck')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(
      /^wrong-link-count: \/command\/small \(file \d+\): its link count is 3, and should/,
    ),
    stderr: 'dirpath: 1 problem remains; run `dirpath fsck --repair`\n',
  });
  expect(JSON.parse(await rig.local.run('fsck', '--repair', '--json'))).toMatchObject({
    clean: true,
    problems: [{ kind: 'wrong-link-count', path: '/command/small', repaired: true }],
  });
  expect((await rig.client.stat('/command/small')).nlink).toBe(1);
});

test('a link count that is too low is raised, under load', async () => {
  const { big } = await tree('/low');
  await rig.client.link('/low/big', '/low/sub/big');
  await editFile(big, { nlink: 1 });
  const load = new Load(rig.client, '/low/load');
  await load.advance(1);
  const { problems } = await fsck(rig.cluster, { repair: true });
  await load.stop();
  expect(problems).toMatchObject([
    { kind: 'wrong-link-count', subject: `file ${big}`, repaired: true },
  ]);
  await rig.client.unlink('/low/big');
  expect(await rig.client.readFile('/low/sub/big')).toEqual(BIG);
});

test('a file without a name goes to /lost+found', async () => {
  const { top, big } = await tree('/nameless');
  await unlist(top, 'big', 'file', big);
  await expectRepaired('orphan-file');
  expect(await rig.client.readFile(`/lost+found/file-${big}`)).toEqual(BIG);
});

test('a name without a file is removed', async () => {
  const { top } = await tree('/dangling');
  await repairer.addName({
    directory: top,
    name: Buffer.from('ghost\n'),
    entry: { type: 'file', id: 4096 * 9999 },
  });
  await expectRepaired('dangling-entry /dangling/ghost\\x0a');
  expect(await namesIn('/dangling')).toEqual(['big', 'small', 'sub']);
});

test('a file that has lost its attributes keeps its contents', async () => {
  const { small, big } = await tree('/bare');
  for (const id of [small, big]) await set(homeOf(id), FILE_ROW.key(id), null);
  await expectRepaired('missing-attributes /bare/small', 'missing-attributes /bare/big');
  expect([await text('/bare/small'), await rig.client.readFile('/bare/big')]).toEqual([
    'small',
    BIG,
  ]);
});

test('a size that cuts off contents is raised', async () => {
  const { small, big } = await tree('/short');
  for (const id of [small, big]) await editFile(id, { size: 2 });
  await expectRepaired('wrong-layout /short/small', 'wrong-layout /short/big');
  expect([await text('/short/small'), await rig.client.readFile('/short/big')]).toEqual([
    'small',
    BIG,
  ]);
});

test("a chunk that has lost its record stays its file's", async () => {
  const { big, chunk } = await tree('/unrecorded');
  await set(homeOf(big), LIVE_ROW.key(chunk), null);
  await expectRepaired('wrong-layout /unrecorded/big', 'orphan-chunk');
  expect(await rig.client.readFile('/unrecorded/big')).toEqual(BIG);
  expect(await namesIn('/lost+found')).not.toContain(`chunk-${chunk}`);
});

test('a chunk that no extent uses goes to /lost+found', async () => {
  const { big, chunk, extentKey } = await tree('/unused');
  await set(homeOf(big), extentKey, null);
  await expectRepaired('wrong-layout /unused/big');
  expect(await rig.client.readFile(`/lost+found/chunk-${chunk}`)).toEqual(BIG);
});

test('a missing chunk becomes a hole, and counters are set right', async () => {
  const { chunk, osd } = await tree('/holed');
  await set(osd, BLOB_ROW.key(chunk), null);
  await expect(rig.client.readFile('/holed/big')).rejects.toMatchObject({ code: 'EIO' });
  await expectRepaired('missing-chunk /holed/big', 'wrong-usage');
  expect(await rig.client.readFile('/holed/big')).toEqual(Buffer.alloc(BIG.length));
});

/** `root`/big, and `root`/copy which shares its chunk. */
async function sharingTree(root: string) {
  const made = await tree(root);
  await rig.client.writeFile(`${root}/copy`, '');
  const [from, to] = await Promise.all(
    ['big', 'copy'].map(async (name) => ({
      file: await grantAt(rig, `${root}/${name}`),
      offset: 0,
    })),
  );
  await copySome(rig.cluster, from, to, BIG.length);
  const { extents } = await rig.cluster.call(readLayout, { ...to, length: 1 });
  return { ...made, alias: extents[0].chunk };
}

test.for(['alias', "alias's mark", "original's mark"])('a lost %s is restored', async (lost) => {
  const root = `/lost ${lost}`;
  const { chunk, alias, osd } = await sharingTree(root);
  const mark = SHARER_ROW.key(chunk, lost === "alias's mark" ? alias : chunk);
  await set(osd, lost === 'alias' ? ALIAS_ROW.key(alias) : mark, null);
  await expectRepaired('wrong-sharing');
  for (const name of ['big', 'copy'])
    expect(await rig.client.readFile(`${root}/${name}`)).toEqual(BIG);
});

test('with both marks lost, the first repair already keeps the original', async () => {
  const { chunk, alias, osd } = await sharingTree('/unmarked');
  for (const sharer of [chunk, alias]) await set(osd, SHARER_ROW.key(chunk, sharer), null);
  const evidence = { ...new ChunkEvidence(), aliasOf: chunk, sharedBytes: BIG.length };
  expect(await judgeSharing(alias, evidence).repair(repairer)).toBe(true);
  expect(await fsck(rig.cluster)).toMatchObject({ clean: true, problems: [] });
});

test('a missing chunk is reported for each file that shares it', async () => {
  const { chunk, osd } = await sharingTree('/shared');
  await set(osd, BLOB_ROW.key(chunk), null);
  await expectRepaired('missing-chunk /shared/big', 'missing-chunk /shared/copy', 'wrong-usage');
});

test('wrong and missing headers are rebuilt', async () => {
  const { top, sub } = await tree('/headers');
  const wrong = HEADER_ROW.encode({ ...records.emptyHeader(0n), entries: 9 });
  await set(mdsSlot(slotOfDirectory(top, 16)), HEADER_ROW.key(top, 0), wrong);
  await set(mdsSlot(slotOfDirectory(sub, 16)), HEADER_ROW.key(sub, 0), null);
  await expectRepaired('wrong-header /headers', 'missing-header /headers/sub');
  expect(await rig.client.stat('/headers')).toMatchObject({ size: 3, nlink: 3 });
  expect(await text('/headers/sub/inner')).toBe('inner');
});

test('entries follow the index', async () => {
  const { top, sub } = await tree('/strayed');
  await unlist(top, 'sub', 'directory', sub);
  await repairer.addName({
    directory: top,
    name: Buffer.from('old'),
    entry: { type: 'directory', id: sub },
  });
  await expectRepaired('missing-entry /strayed/sub', 'dangling-entry /strayed/old');
  expect(await namesIn('/strayed')).toEqual(['big', 'small', 'sub']);
});

test('a directory whose name a file has taken goes to /lost+found', async () => {
  const { top, sub, small } = await tree('/taken');
  await unlist(top, 'sub', 'directory', sub);
  await unlist(top, 'small', 'file', small);
  await repairer.addName({
    directory: top,
    name: Buffer.from('sub'),
    entry: { type: 'file', id: small },
  });
  await expectRepaired('missing-entry /taken/sub');
  expect([await text('/taken/sub'), await text(`/lost+found/directory-${sub}/inner`)]).toEqual([
    'small',
    'inner',
  ]);
});

test('directories that the index has lost return to their places', async () => {
  const { top, sub } = await tree('/unindexed');
  await unindex(top, 'sub', sub);
  await unindex(0, 'unindexed', top);
  await expectRepaired('orphan-directory /unindexed', 'orphan-directory /unindexed/sub');
  expect(await text('/unindexed/sub/inner')).toBe('inner');
});

test('a directory with no name anywhere goes to /lost+found', async () => {
  const { top, sub } = await tree('/adrift');
  await unindex(top, 'sub', sub);
  await unlist(top, 'sub', 'directory', sub);
  await expectRepaired('orphan-directory');
  expect(await text(`/lost+found/directory-${sub}/inner`)).toBe('inner');
});

test('rows of the index that disagree are brought in line', async () => {
  await set(INDEX, PARENT_ROW.key((await tree('/halved')).sub), null);
  await expectRepaired('wrong-index /halved/sub');
  await rig.client.rename('/halved/sub', '/halved/renamed');
});

test('a reservation without a transaction is released', async () => {
  const { small } = await tree('/reserved');
  await set(homeOf(small), `r${FILE_ROW.key(small)}`, encode('nobody'));
  await expectRepaired('stray-reservation');
  expect(await text('/reserved/small')).toBe('small');
});

test('a transaction that cannot end is reported, and one that the servers resolve is not', async () => {
  const at = { tier: 'mds', slot: 0 };
  const open = (slot: number) =>
    set(at, 'tstuck', encode([{ tier: 'mds', slot }, 1, [], Date.now()]));
  await open(4000);
  expect(await fsck(rig.cluster, { patienceMs: 200 })).toMatchObject({
    clean: false,
    problems: [{ kind: 'open-transaction', subject: 'transaction stuck' }],
  });
  await open(1);
  expect((await fsck(rig.cluster)).problems).toEqual([]);
});

test('a row of an unknown kind stops the check', async () => {
  await set(INDEX, '~', Buffer.alloc(1));
  const { problems } = await fsck(rig.cluster, { repair: true });
  await set(INDEX, '~', null);
  expect(problems).toMatchObject([
    { kind: 'unreadable-slot', message: expect.stringMatching(/index slot 0.*"~"/) },
  ]);
});

test('with too little memory for one scan, several find the same', async () => {
  const { top, small } = await tree('/scans');
  const names = Array.from({ length: 12 }, (_, n) => `ghost${n}`);
  for (const [n, name] of names.entries())
    await repairer.addName({
      directory: top,
      name: Buffer.from(name),
      entry: { type: 'file', id: small + 4096e3 * (n + 1) },
    });
  const steps: string[] = [];
  const { problems } = await fsck(rig.cluster, {
    maxSubjects: 8,
    progress: (step) => steps.push(step),
  });
  expect(steps.filter((step) => step === 'reading all slots').length).toBeGreaterThan(1);
  expect(problems.map(({ path }) => path).sort()).toEqual(
    names.map((name) => `/scans/${name}`).sort(),
  );
  expect((await fsck(rig.cluster, { repair: true })).clean).toBe(true);
});

test('a repair is refused when a row has changed or is reserved', async () => {
  const { top, small } = await tree('/guarded');
  const [at, key] = [homeOf(small), FILE_ROW.key(small)];
  const erase = (seen: Buffer) =>
    repairer.repairRows(at, { expected: [[key, seen]], effects: [[key, null]] });
  const seen = await readRow(rig.cluster, at, key);
  await set(at, `r${key}`, encode('somebody'));
  expect(await erase(seen)).toBe(false);
  await set(at, `r${key}`, null);
  await rig.client.chmod('/guarded/small', 0o600);
  expect([await erase(seen), await unlist(top, 'big', 'file', small)]).toEqual([false, false]);
  expect(await text('/guarded/small')).toBe('small');
});
