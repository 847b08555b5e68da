import { createHash } from 'node:crypto';
import { Readable } from 'node:stream';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { backup } from '../../client/archive/backup.ts';
import { rootWalker } from '../../client/archive/directory-ref.ts';
import {
  type ArchiveRecord,
  noTotals,
  verifyArchive,
  writeArchive,
} from '../../client/archive/format.ts';
import { restore } from '../../client/archive/restore.ts';
import { parsePath } from '../../client/files/paths.ts';
import { volumeUsage } from '../../core/protocol/volume-operations.ts';
import { clientKey } from '../../core/security/keys.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { BareCluster, type User } from '../mechanisms/bare-cluster.ts';
import { putAcl } from '../support/acls.ts';
import { plantSpecimens } from './specimens.ts';
import { readTree } from './tree.ts';

let bare: BareCluster;
let user: User;
let archive: Buffer;

const gather = async (source: AsyncIterable<Buffer>) =>
  Buffer.concat(await Readable.from(source).toArray());
const verify = (bytes: Buffer) => verifyArchive(Readable.from([bytes]), noTotals());
const restoreInto = (path: string, bytes: Buffer, overwrite = false, { cluster } = user) =>
  restore(cluster, Readable.from([bytes]), noTotals(), { into: Buffer.from(path), overwrite });

const OWNED = { mode: 0o755, uid: 1, gid: 2, atimeNs: 3n, mtimeNs: 4n, xattrs: [] };
const file = (name: string, text: string, more = false) =>
  ({
    kind: 'file',
    name: Buffer.from(name),
    linked: null,
    size: text.length,
    pieces: [[0, Buffer.from(text)]],
    more,
    ...OWNED,
  }) as ArchiveRecord;
const directory = (name: string | null) =>
  ({
    kind: 'directory',
    name: name && Buffer.from(name),
    limitBytes: null,
    ...OWNED,
  }) as ArchiveRecord;
const archiveOf = (...entries: ArchiveRecord[]) =>
  gather(
    writeArchive(
      Readable.from([
        { kind: 'start', atMs: 1 },
        directory(null),
        ...entries,
        { kind: 'leave' },
        { kind: 'end' },
      ]),
      noTotals(),
    ),
  );

beforeAll(async () => {
  bare = await BareCluster.start();
  user = await bare.user('none');
  await plantSpecimens(user.cluster);
  await backup((await bare.user('none')).cluster, noTotals(), async (source) => {
    archive = await gather(source);
  });
});
afterAll(() => bare?.remove());

test('an archive keeps every kind of thing, holes and limits', async () => {
  const original = await readTree(user.cluster);
  // Nothing that is restored may keep what it inherits here.
  await user.fs.mkdir('/copy');
  for (const type of ['access', 'default'] as const)
    await putAcl(user.cluster, '/copy', type, 'u::7,u:9:7,g::0,m::7,o::0');
  await restoreInto('/copy', archive);
  expect(await readTree(user.cluster, '/copy')).toEqual(original);
  const sparse = await Promise.all(
    ['', '/copy'].map((root) => user.fs.stat(`${root}/specimens/sparse`)),
  );
  expect([sparse[1].size, sparse[1].allocatedBytes]).toEqual([2 ** 40, sparse[0].allocatedBytes]);
  const volume = await rootWalker(user.cluster).directory(parsePath('/copy/volume'));
  await expect
    .poll(() => user.cluster.call(volumeUsage, { directory: volume }))
    .toEqual({ limitBytes: 10, usedBytes: 50_000, files: 1 });

  await expect(restoreInto('/copy', archive)).rejects.toMatchObject({ code: 'ENOTEMPTY' });
  await user.fs.writeFile('/copy/specimens/large', 'changed');
  await user.fs.rm('/copy/volume', { recursive: true });
  await putAcl(user.cluster, '/copy/specimens', 'default', 'u::7,u:9:7,g::0,m::7,o::0');
  await restoreInto('/copy', archive, true);
  expect(await readTree(user.cluster, '/copy')).toEqual(original);
  expect((await fsck(user.cluster)).problems).toEqual([]);
});

test('every cut and every changed byte is found', async () => {
  const small = await archiveOf(file('f', 'text'));
  await verify(small);
  for (let at = 0; at < small.length; at++) {
    await expect(verify(small.subarray(0, at))).rejects.toThrow(
      at === 0 ? 'is empty' : 'is truncated',
    );
    const changed = Buffer.from(small);
    changed[at] ^= 1;
    await expect(verify(changed)).rejects.toThrow(
      /is damaged|is truncated|not a DirPath archive|has format/,
    );
  }
  await expect(verify(Buffer.concat([small, small]))).rejects.toThrow('goes on after its end');
});

test('the format has not changed', async () => {
  expect(
    createHash('sha256')
      .update(await archiveOf(file('f', 'text')))
      .digest('hex'),
  ).toMatchInlineSnapshot(`"d0140b9d4348ffd47b42fbc4c6016d19786080909be5f2ad4ec7e624355e64b2"`);
});

test('an archive that is cut within a file leaves the old file, and no part of the new', async () => {
  await user.fs.mkdir('/cut');
  await user.fs.writeFile('/cut/old', 'old');
  for (const name of ['old', 'new']) {
    const whole = await archiveOf(file(name, 'start', true), {
      kind: 'data',
      pieces: [[5, Buffer.alloc(999)]],
      more: false,
    });
    await expect(restoreInto('/cut', whole.subarray(0, -500), true)).rejects.toThrow(
      'is truncated',
    );
  }
  expect([(await user.fs.stat('/cut')).size, String(await user.fs.readFile('/cut/old'))]).toEqual([
    1,
    'old',
  ]);
});

test('overwriting follows no symbolic link, and keeps other names', async () => {
  await user.fs.mkdir('/outside');
  await user.fs.mkdir('/merged');
  await user.fs.symlink('/outside', '/merged/d');
  await user.fs.symlink('/outside/f', '/merged/f');
  await user.fs.writeFile('/merged/other', '');
  await restoreInto(
    '/merged',
    await archiveOf(directory('d'), file('in', 'x'), { kind: 'leave' }, file('f', 'y')),
    true,
  );
  expect(Object.keys(await readTree(user.cluster, '/merged')).sort()).toEqual([
    '',
    '/d',
    '/d/in',
    '/f',
    '/other',
  ]);
  expect((await user.fs.stat('/outside')).size).toBe(0);
});

test('records that make no sense are refused, although their checksums hold', async () => {
  const cases: [ArchiveRecord, string][] = [
    [file('..', ''), 'is malformed'],
    [file('a/b', ''), 'is malformed'],
    [{ kind: 'link', name: Buffer.from('l'), to: 7 }, 'a file that it lacks'],
    [{ kind: 'data', pieces: [], more: false }, 'where an entry is due'],
    [file('f', '', true), 'no data record'],
  ];
  for (const [record, why] of cases)
    await expect(restoreInto('/odd', await archiveOf(record))).rejects.toThrow(why);
});

test('a confined key can neither back up nor restore', async () => {
  const confined = await bare.user(
    'none',
    clientKey(bare.clusterKey, 'k', { user: { uid: 5, gid: 5 } }),
  );
  await expect(backup(confined.cluster, noTotals(), async () => {})).rejects.toMatchObject({
    code: 'EPERM',
  });
  await expect(restoreInto('/no', archive, false, confined)).rejects.toMatchObject({
    code: 'EPERM',
  });
});
