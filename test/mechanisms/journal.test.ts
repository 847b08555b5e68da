import { randomBytes } from 'node:crypto';
import { basename, dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { SUPERUSER } from '../../core/filesystem/permissions.ts';
import { MiB } from '../../core/limits.ts';
import { resolve } from '../../core/protocol/index-operations.ts';
import * as journal from '../../core/protocol/journal-operations.ts';
import { enveloped } from '../../core/protocol/operation.ts';
import { putChunk } from '../../core/protocol/osd-operations.ts';
import { describeDirectories } from '../../core/protocol/placement-operations.ts';
import { closeSession } from '../../core/protocol/session-operations.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { Delegate } from '../support/delegate.ts';
import { readState } from '../support/tree-program.ts';
import { BareCluster, type User } from './bare-cluster.ts';

let bare: BareCluster;
let admin: User;

beforeAll(async () => {
  bare = await BareCluster.start();
  admin = await bare.user('none');
});
afterAll(() => bare?.remove());

const TIMES = { atimeNs: 1n, mtimeNs: 1n, ctimeNs: 1n };
const OWNER = { uid: 0, gid: 0, mode: 0o755 };
const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => 'ok',
    ({ code }) => code,
  );

async function directoryAt({ cluster }: User, path: string, uid = 0) {
  const steps = path
    .split('/')
    .filter(Boolean)
    .map((step) => Buffer.from(step));
  return (await cluster.call(resolve, { caller: { ...SUPERUSER, uid }, from: null, steps })).target;
}

async function makeVolume(path: string, limitBytes: number): Promise<void> {
  await admin.fs.mkdir(path);
  await admin.cluster.call(setQuota, { directory: (await admin.fs.stat(path)).id, limitBytes });
}

describe('the servers', () => {
  /** A journal that is written by hand, in a directory with a file and a subdirectory. */
  async function openIn(path: string, bytes = 4) {
    await admin.fs.mkdir(`${path}/sub`, { recursive: true });
    await admin.fs.writeFile(`${path}/old`, 'text');
    const user = await bare.user('none');
    const { cluster } = user;
    const ids = {
      old: (await admin.fs.stat(`${path}/old`)).id,
      sub: (await admin.fs.stat(`${path}/sub`)).id,
    };
    const directory = await directoryAt(user, path);
    const at = cluster.locate(directory, 0);
    const { slot } = at;
    const session = randomBytes(12).toString('base64url');
    const volume = await cluster.call(journal.openJournal, { session, directory });
    await cluster.call(journal.delegateShards, {
      slot,
      session,
      volume,
      shards: [at],
      maxEntries: 9,
    });
    const [own] = await cluster.call(journal.reserveFiles, {
      slot,
      session,
      directory,
      ids: 1,
      bytes,
    });
    const first = await cluster.call(journal.reserveDirectoryIds, { session, count: 2 });
    const shard = (entries: Record<string, [string, number] | null>, more = {}) => ({
      directory: directory.id,
      shard: 0,
      slot,
      fate: 'kept',
      ...TIMES,
      entries: Object.entries(entries).map(([name, to]) => ({
        name: Buffer.from(name),
        entry: to && { type: to[0], id: to[1] },
      })),
      ...more,
    });
    const file = (more = {}) => ({
      id: own.id,
      type: 'file',
      ...OWNER,
      ...TIMES,
      version: 1,
      device: 0,
      replaces: null,
      ...more,
    });
    const row = (id: number) => ({ id, ...OWNER, ctimeNs: 1n });
    const commit = (batch: object, tier = 'index') =>
      codeOf(
        cluster.call(journal.commitJournal[tier], {
          session,
          slot,
          shards: [],
          files: [],
          directories: [],
          ...batch,
        }),
      );
    const close = async () => {
      await cluster.call(journal.releaseJournal, { slot, session });
      await cluster.call(closeSession, { session });
    };
    return {
      ...ids,
      cluster,
      session,
      slot,
      directory,
      own: own.id,
      first,
      shard,
      file,
      row,
      commit,
      close,
    };
  }

  test('refuse every batch that reaches beyond its session, or would leave rows that disagree', async () => {
    await admin.fs.mkdir('/elsewhere');
    await admin.fs.writeFile('/elsewhere/secret', 'text');
    const secret = (await admin.fs.stat('/elsewhere/secret')).id;
    const other = admin.cluster.locate(await directoryAt(admin, '/elsewhere'), 0);
    const { old, sub, own, first, shard, file, row, commit, close } = await openIn('/guarded');
    const made = (id: number, entries = {}) => shard(entries, { directory: id, fate: 'made' });
    const unlinking = (...names) => ({ unlinked: names.map((name) => Buffer.from(name)) });
    const mine = [shard({ a: ['file', own] })];
    const refused = {
      "a name for another's file": { shards: [shard({ a: ['file', secret] })] },
      'a second name for a file that it did not make': { shards: [shard({ a: ['file', old] })] },
      'the state of a file that it did not make': { files: [file({ id: old })] },
      'a name for a file that it does not send': { shards: mine },
      'a name of the wrong type': { shards: [shard({ a: ['fifo', own] })], files: [file()] },
      'more bytes than were reserved': { shards: mine, files: [file({ data: Buffer.alloc(5) })] },
      'a chunk that is not its upload': {
        shards: mine,
        files: [file({ chunk: { id: secret, length: 1 } })],
      },
      'a link without a target': {
        shards: [shard({ a: ['symlink', own] })],
        files: [file({ type: 'symlink' })],
      },
      'a file that is not as it left it': { shards: mine, files: [file({ replaces: 1n })] },
      'a shard twice': { shards: [shard({ old: null }), shard({ old: null })] },
      'a name that is both unlinked and set': {
        shards: [shard({ old: null }, unlinking('old'))],
      },
      'a name that is unlinked twice': { shards: [shard({}, unlinking('old', 'old'))] },
      'the unlinking of an absent name': { shards: [shard({}, unlinking('absent'))] },
      'the unlinking of a directory': { shards: [shard({}, unlinking('sub'))] },
      'the move of an unlinked file': { shards: [shard({ a: ['file', old] }, unlinking('old'))] },
      "unlinking in another's shard": {
        shards: [shard({}, { directory: other.id, slot: other.slot, ...unlinking('secret') })],
      },
      "another's shard": {
        shards: [shard({ secret: null }, { directory: other.id, slot: other.slot })],
      },
      'the row of a directory that it does not have': { directories: [row(sub)] },
      'the move of such a directory': { shards: [shard({ sub: null, a: ['directory', sub] })] },
      'the loss of its entry': { shards: [shard({ sub: null })] },
      "a name for another's directory": { shards: [shard({ a: ['directory', other.id] })] },
      'an id that it was not given': {
        shards: [shard({ a: ['directory', first + 2] }), made(first + 2)],
        directories: [row(first + 2)],
      },
      'a directory without a name': { shards: [made(first)], directories: [row(first)] },
      'a directory with two names': {
        shards: [shard({ a: ['directory', first], b: ['directory', first] }), made(first)],
        directories: [row(first)],
      },
      'a cycle': {
        shards: [
          made(first, { a: ['directory', first + 1] }),
          made(first + 1, { a: ['directory', first] }),
        ],
        directories: [row(first), row(first + 1)],
      },
    };
    const accepted: string[] = [];
    for (const [what, batch] of Object.entries(refused))
      if (!['EINVAL', 'ENOLCK', 'EKEYEXPIRED'].includes(await commit(batch))) accepted.push(what);
    expect(accepted).toEqual([]);

    const sound = {
      shards: [
        shard({ a: ['directory', first], old: null }),
        made(first, { new: ['file', own], old: ['file', old] }),
      ],
      files: [file({ data: Buffer.from('four') })],
      directories: [row(first)],
    };
    expect(await commit(sound, 'mds')).toBe('EINVAL');
    expect(await commit(sound)).toBe('ok');
    await close();
    expect(await commit({ shards: [shard({ a: null })] }, 'mds')).toBe('ENOLCK');
    const names = (await readState(admin.fs, '/guarded'))
      .split('\n')
      .map((line) => line.split(' ')[0]);
    expect(names).toEqual(['/a', '/a/new', '/a/old', '/sub']);
    expect(String(await admin.fs.readFile('/elsewhere/secret'))).toBe('text');
  });

  test('answer a duplicate that overlaps a batch as they answer the batch', async () => {
    const { cluster, session, slot, own, shard, file, close } = await openIn('/twice', MiB);
    const [chunk] = await cluster.call(journal.allocateUploads, { slot, session, count: 1 });
    const data = Buffer.alloc(20_000, 'x');
    await cluster.call(putChunk, { chunk, data, crc32: crc32(data) });
    const files = [file({ chunk: { id: chunk.id, length: data.length } })];
    const batch = { session, shards: [shard({ a: ['file', own] })], files, directories: [] };
    const { version, members } = cluster.table('index');
    const send = (retried: boolean) =>
      codeOf(
        cluster.pool.call(members[0], enveloped(journal.commitJournal.index), [
          version,
          batch,
          ['twice', 1, retried, []],
        ]),
      );
    // The second is told to try again if the first makes it give way.
    const first = send(false);
    let second = await send(true);
    while (second === 'EAGAIN') second = await send(true);
    expect([await first, second]).toEqual(['ok', 'ok']);
    await close();
    expect(await admin.fs.readFile('/twice/a')).toEqual(data);
  });

  test('append a chunk only at the end of a file that has chunks', async () => {
    const { cluster, session, slot, own, shard, file, commit, close } = await openIn('/log', MiB);
    const data = Buffer.alloc(20_000, 'x');
    const upload = async (appendedAt?: number) => {
      const [chunk] = await cluster.call(journal.allocateUploads, { slot, session, count: 1 });
      await cluster.call(putChunk, { chunk, data, crc32: crc32(data) });
      return { id: chunk.id, length: data.length, appendedAt };
    };
    const shards = [shard({ a: ['file', own] })];
    expect(await commit({ shards, files: [file({ chunk: await upload(0) })] })).toBe('EINVAL');
    expect(await commit({ shards, files: [file({ chunk: await upload() })] })).toBe('ok');
    const append = async (at?: number) =>
      commit({ files: [file({ replaces: file().ctimeNs, chunk: await upload(at) })] });
    for (const at of [undefined, 0, 19_999, 20_001]) expect(await append(at)).toBe('EINVAL');
    expect(await append(20_000)).toBe('ok');
    await close();
    expect(await admin.fs.readFile('/log/a')).toEqual(Buffer.concat([data, data]));
  });

  test('refuse a batch whose replaced bytes might not fit in a log entry, and uploads without room', async () => {
    const { cluster, session, slot, directory, file, shard, commit, close } =
      await openIn('/replaced');
    expect(await codeOf(cluster.call(journal.allocateUploads, { slot, session, count: 1 }))).toBe(
      'EINVAL',
    );
    const ids = await cluster.call(journal.reserveFiles, {
      slot,
      session,
      directory,
      ids: 40,
      bytes: 0,
    });
    const xattrs = [[Buffer.from('user.a'), Buffer.from('1')]];
    const shards = [shard(Object.fromEntries(ids.map(({ id }) => [id, ['file', id]])))];
    expect(await commit({ shards, files: ids.map(({ id }) => file({ id, xattrs })) })).toBe('ok');
    const emptied = ids.map(({ id }) => file({ id, xattrs: [], replaces: 1n }));
    expect([await commit({ files: emptied }), await commit({ files: emptied.slice(10) })]).toEqual([
      'EINVAL',
      'ok',
    ]);
    await close();
  });

  test('give the directories that a removal comes to next, in the order of its listings', async () => {
    const names = [...'abcdef'];
    const paths = names.flatMap((name) =>
      ['', '/x', '/y'].map((below) => `/order/${name}${below}`),
    );
    await admin.fs.mkdirMany(['/order', ...paths]);
    const walk = async (path: string): Promise<{ path: string; id: number }[]> => {
      const found = [];
      for await (const { name } of admin.fs.list(path)) {
        const child = `${path}/${name}`;
        found.push({ path: child, id: (await admin.fs.stat(child)).id }, ...(await walk(child)));
      }
      return found;
    };
    const order = await walk('/order');
    // The same client, so that its leases are not in the way.
    const { cluster } = admin;
    const parentOf = ({ path }) => directoryAt(admin, dirname(path));
    const parents = await Promise.all([order[3], order[8]].map(parentOf));
    const session = randomBytes(12).toString('base64url');
    await cluster.call(journal.openJournal, { session, directory: parents[0] });
    const take = async (directory, from: number) => {
      const args = { session, directory, name: Buffer.from(basename(order[from].path)), limit: 5 };
      return (await cluster.call(journal.delegateDirectories, args)).map(({ id }) => id);
    };
    const ids = order.map(({ id }) => id);
    expect(await take(parents[0], 3)).toEqual(ids.slice(3, 8));
    expect(await take(parents[1], 8)).toEqual(ids.slice(8, 13));
    // From an earlier place, it goes on past all that the session has.
    expect(await take(parents[0], 3)).toEqual(ids.slice(13, 18));
    await cluster.call(closeSession, { session });
  });

  test.for(['index', 'mds'])('count the links of unlinked names, through the %s', async (tier) => {
    const path = `/unlinked-${tier}`;
    await admin.fs.writeFile(`${path}/one`, 'text', { parents: true });
    for (const name of ['two', 'three']) await admin.fs.link(`${path}/one`, `${path}/${name}`);
    const { shard, commit, close } = await openIn(path);
    const unlinked = ['one', 'old'].map((name) => Buffer.from(name));
    expect(await commit({ shards: [shard({ two: null }, { unlinked })] }, tier)).toBe('ok');
    await close();
    const [directory, left] = [await admin.fs.stat(path), await admin.fs.stat(`${path}/three`)];
    expect([directory.size, left.nlink]).toEqual([2, 1]);
    expect(await codeOf(admin.fs.stat(`${path}/old`))).toBe('ENOENT');
  });

  test('give a journal to root alone', async () => {
    await admin.fs.mkdir('/open', { mode: 0o777 });
    const args = { session: 'x'.repeat(16), directory: await directoryAt(admin, '/open', 5) };
    expect(await codeOf(admin.cluster.call(journal.openJournal, args))).toBe('EPERM');
  });
});

describe('a mount', () => {
  test('leaves a nearly full volume to the servers, whose quota then refuses writes', async () => {
    await makeVolume('/tight', MiB);
    const holder = new Delegate((await bare.user()).cluster);
    await holder.create('/tight', 'small', 'text');
    expect(await codeOf(holder.create('/tight', 'large', 'x'.repeat(2 * MiB)))).toBe('EDQUOT');
    await holder.delegations.giveAllBack();
    expect(holder.lost.size).toBe(0);
  });

  test('uploads the chunks of a batch together', async () => {
    await admin.fs.mkdir('/uploads');
    const holder = new Delegate((await bare.user()).cluster);
    const calls = () => ['putChunk', 'putChunks', 'commitJournal'].map((name) => bare.count(name));
    const before = calls();
    const texts = Array.from({ length: 60 }, (_, number) => `${number} `.repeat(10_000));
    for (const [number, text] of texts.entries())
      await holder.create('/uploads', `${number}`, text);
    await holder.delegations.giveAllBack();
    const [alone, together, batches] = calls().map((count, index) => count - before[index]);
    expect(alone).toBe(0);
    expect(together).toBeLessThanOrEqual(batches);
    for (const [number, text] of texts.entries())
      expect(String(await admin.fs.readFile(`/uploads/${number}`))).toBe(text);
  });

  test('that fills a directory shows the balancer its size, but no load that a split would spread', async () => {
    await admin.fs.mkdir('/filled');
    const { id } = await admin.fs.stat('/filled');
    const holder = new Delegate((await bare.user()).cluster);
    const before = bare.count('commitJournal');
    for (let number = 0; number < 3000; number++) await holder.create('/filled', `${number}`);
    await holder.delegations.giveAllBack();
    await expect.poll(() => bare.heatOf(id)[0]?.entries, { timeout: 10_000 }).toBe(3000);
    const [overOneSecond] = bare.heatOf(id)[0].writes;
    expect(overOneSecond).toBeLessThan(10 + bare.count('commitJournal') - before);
  });

  test('takes a directory that it keeps changing from a client that has only read it', async () => {
    await admin.fs.writeFile('/read/old', 'text', { parents: true });
    const reader = await bare.user('eager');
    await reader.fs.stat('/read/old');
    const holder = new Delegate((await bare.user()).cluster);
    const before = bare.count('create');
    for (let number = 0; number < 20; number++) await holder.create('/read', `new${number}`);
    expect(bare.count('create') - before).toBe(3);
    expect((await reader.fs.stat('/read')).size).toBe(21);
  });

  test('keeps volumes apart, also when it has a journal in one of them', async () => {
    for (const path of ['/first', '/second']) await makeVolume(path, 1024 * MiB);
    const holder = new Delegate((await bare.user()).cluster);
    for (const path of ['/first', '/second']) await holder.create(path, 'file', path);
    const across = holder.perform('', { kind: 'rename', path: '/first/file', to: '/second/moved' });
    expect(await codeOf(across)).toBe('EXDEV');
    await holder.delegations.giveAllBack();
    expect([String(await admin.fs.readFile('/second/file')), holder.lost.size]).toEqual([
      '/second',
      0,
    ]);
  });

  test('spreads a tree over the slots, and the balancer can look at it without taking it away', async () => {
    await admin.fs.mkdir('/spread');
    const holder = new Delegate((await bare.user()).cluster);
    for (let number = 0; number < 320; number++)
      await holder.perform('/spread', { kind: 'mkdir', path: `/${number}`, mode: 0o755 });
    const delegation = holder.delegations.usable;
    await holder.delegations.flush();
    const directories = [...delegation.tree.directories.keys()].filter(
      (_, index) => index % 16 === 0,
    );
    const before = bare.count('recallJournal');
    const described = await admin.cluster.call(describeDirectories, { directories });
    expect(new Set(described.map(({ shards }) => shards[0].slot)).size).toBeGreaterThan(2);
    expect(bare.count('recallJournal')).toBe(before);
    await holder.delegations.giveAllBack();
  });

  test('follows a pin', async () => {
    await admin.fs.mkdir('/pinned/below', { recursive: true });
    const pins = [
      {
        path: '/pinned',
        directory: (await admin.fs.stat('/pinned')).id,
        pool: 'bare',
        slots: [1, 2],
      },
    ];
    await bare.change('mds', (table) => Object.assign(table, { pins }));
    const holder = new Delegate((await bare.user()).cluster);
    await holder.perform('', { kind: 'mkdir', path: '/spread/free', mode: 0o755 });
    const paths = ['/pinned/below/a', '/pinned/below/a/b'];
    for (const path of paths) await holder.perform('', { kind: 'mkdir', path, mode: 0o755 });
    expect(holder.delegations.usable.tree.directories.size).toBe(3);
    await holder.delegations.giveAllBack();
    for (const path of paths)
      expect([1, 2]).toContain(admin.cluster.locate(await directoryAt(admin, path), 0).slot);
  });
});
