import { readFile } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { connect, type DirPathClient, DirPathError } from '../../client/index.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { CHUNK_BYTES, MAX_FILE_BYTES, MiB } from '../../core/limits.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { noise } from './noise.ts';

let cluster: LocalCluster;
let fs: DirPathClient;

beforeAll(async () => {
  cluster = await LocalCluster.start();
  fs = await cluster.connect({ user: { uid: 0, gid: 0 } });
});
afterAll(() => cluster?.remove());

const fails = (work: Promise<unknown>, code: string, message = /./) =>
  expect(work).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
const namesIn = async (path: string) =>
  (await Array.fromAsync(fs.list(path))).map(({ name }) => String(name)).sort();
const numbered = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, n) => `${prefix}${n}`);
const fill = (directory: string, names: string[]) =>
  forEachParallel(names, 64, (name) => fs.writeFile(`${directory}/${name}`, name));

describe('streams', () => {
  const data = noise(1, 9 * CHUNK_BYTES + 12_345);

  test('carry a file of many chunks in pieces of any size, and any range of it back', async () => {
    const cuts = [0, 1, 16_385, CHUNK_BYTES, 5 * CHUNK_BYTES + 1, 5 * CHUNK_BYTES + 2, data.length];
    await pipeline(
      Readable.from(cuts.slice(1).map((end, n) => data.subarray(cuts[n], end))),
      fs.createWriteStream('/streamed'),
    );
    expect((await buffer(fs.createReadStream('/streamed'))).equals(data)).toBe(true);
    for (const [start, length] of [
      [0, 0],
      [5, 4 * CHUNK_BYTES],
      [CHUNK_BYTES - 1, 2],
      [data.length - 3, 10],
      [data.length + 1, 10],
    ]) {
      const range = await buffer(fs.createReadStream('/streamed', { start, length }));
      expect(
        range.equals(data.subarray(start, start + length)),
        `${length} bytes from ${start}`,
      ).toBe(true);
    }
  });

  test('replace, append or write from an offset', async () => {
    const after = async (text: string[], options = {}) => {
      await pipeline(Readable.from(text), fs.createWriteStream('/text', options));
      return String(await fs.readFile('/text'));
    };
    expect(await after(['hello', ' world'])).toBe('hello world');
    expect(await after(['!'], { append: true })).toBe('hello world!');
    expect(await after(['J'], { start: 0 })).toBe('Jello world!');
    expect(await after([])).toBe('');
  });

  test('let the writer reuse its buffer once it is called back', async () => {
    const stream = fs.createWriteStream('/reused');
    const piece = Buffer.alloc(2);
    for (const letter of 'abc') await new Promise((done) => stream.write(piece.fill(letter), done));
    await new Promise((done) => stream.end(done));
    expect(String(await fs.readFile('/reused'))).toBe('aabbcc');
  });

  test('report failures as stream errors', async () => {
    await fails(buffer(fs.createReadStream('/missing')), 'ENOENT');
    await fails(pipeline(Readable.from(['x']), fs.createWriteStream('/missing/file')), 'ENOENT');
    await fails(
      pipeline(Readable.from(['x']), fs.createWriteStream('/text', { exclusive: true })),
      'EEXIST',
    );
  });

  test.each([{ length: -1 }, { length: Number.NaN }, { start: -1 }, { start: 0.5 }])(
    'refuse the range %o',
    async (range) => {
      await fs.writeFile('/range', 'text');
      await fails(buffer(fs.createReadStream('/range', range)), 'EINVAL');
    },
  );
});

describe('open files', () => {
  test('follow a rename, and stay usable when the last name is gone', async () => {
    await fs.mkdir('/moved');
    const file = await fs.open('/open', { write: true, create: true });
    await fs.rename('/open', '/moved/open');
    await file.write(0, 'still here');
    expect(String(await fs.readFile('/moved/open'))).toBe('still here');
    await fs.unlink('/moved/open');
    await file.append('!');
    expect(String(await file.read(0, 99))).toBe('still here!');
    expect((await file.stat()).nlink).toBe(0);
    await file.close();
    await fails(file.read(0, 1), 'EBADF');
  });

  test('appends from several clients neither overlap nor tear', async () => {
    const writers = await Promise.all(
      [1, 2, 3].map(() => cluster.connect({ user: { uid: 0, gid: 0 } })),
    );
    const lines = writers.map((_, writer) => numbered(`${writer} `.repeat(200), 30));
    await Promise.all(
      writers.map(async (writer, n) => {
        const file = await writer.open('/log', { write: true, create: true });
        for (const line of lines[n]) await file.append(`${line}\n`);
      }),
    );
    expect(
      String(await fs.readFile('/log'))
        .split('\n')
        .slice(0, -1)
        .sort(),
    ).toEqual(lines.flat().sort());
  });

  test('a write larger than one commit arrives whole', async () => {
    const data = noise(2, 65 * MiB);
    await fs.writeFile('/large', data);
    expect((await fs.readFile('/large')).equals(data)).toBe(true);
  });

  test('the last byte of the largest file can be written, and none after it', async () => {
    const file = await fs.open('/sparse', { write: true, create: true });
    await file.write(MAX_FILE_BYTES - 1, 'z');
    expect(String(await file.read(MAX_FILE_BYTES - 3, 10))).toBe('\0\0z');
    await fails(file.write(MAX_FILE_BYTES, 'z'), 'EFBIG');
    await fails(file.append('z'), 'EFBIG');
    await fails(fs.readFile('/sparse'), 'EFBIG', /use a stream/);
  });
});

describe('listing', () => {
  test('gives each lasting name once while others come and go between pages', async () => {
    const [lasting, doomed] = [numbered('lasting', 300), numbered('doomed', 300)];
    await fs.mkdir('/paged');
    await fill('/paged', [...lasting, ...doomed]);
    const seen: string[] = [];
    let cursor = null;
    do {
      const page = await fs.listPage('/paged', { cursor, limit: 25, attributes: true });
      expect(page.entries.length).toBeLessThanOrEqual(25);
      for (const { name, attributes } of page.entries) expect(attributes.size).toBe(name.length);
      seen.push(...page.entries.map(({ name }) => String(name)));
      await Promise.all(doomed.splice(0, 20).map((name) => fs.unlink(`/paged/${name}`)));
      await fill('/paged', numbered(`new${seen.length}-`, 10));
      cursor = page.cursor;
    } while (cursor !== null);
    expect(seen.filter((name) => name.startsWith('lasting')).sort()).toEqual(lasting.sort());
    expect(new Set(seen).size).toBe(seen.length);
  });

  test('goes on when the directory is renamed', async () => {
    const names = numbered('f', 1100);
    await fs.mkdir('/before');
    await fill('/before', names);
    const seen: string[] = [];
    for await (const { name } of fs.list('/before'))
      if (seen.push(String(name)) === 1) await fs.rename('/before', '/after');
    expect(seen.sort()).toEqual(names.sort());
  });
});

describe('recursive removal', () => {
  test('takes a whole tree, and nothing that its links point to', async () => {
    await fs.mkdir('/kept');
    await fs.writeFile('/kept/file', 'kept');
    for (const path of ['/tree/a/b/c', '/tree/d', '/tree/empty'])
      await fs.mkdir(path, { recursive: true });
    await fill('/tree/d', numbered('f', 1100));
    await fs.symlink('/kept', '/tree/a/link');
    await fs.link('/kept/file', '/tree/a/b/c/hard');
    await fails(fs.rm('/tree'), 'EISDIR');
    await fails(fs.rm('/tree/a/link/', { recursive: true }), 'ENOTDIR');
    await fs.rm('/tree', { recursive: true });
    await fails(fs.stat('/tree'), 'ENOENT');
    expect(await fs.stat('/kept/file')).toMatchObject({ size: 4, nlink: 1 });
  });

  test('refuses the root and dots, and accepts a missing path only with force', async () => {
    for (const path of ['/', '/kept/.', '/kept/..'])
      await fails(fs.rm(path, { recursive: true, force: true }), 'EINVAL');
    await fails(fs.rm('/missing', { recursive: true }), 'ENOENT');
    await fs.rm('/missing/below', { recursive: true, force: true });
  });

  test('deletes nothing in a directory that the user may not remove', async () => {
    await fs.mkdir('/home/user', { recursive: true });
    await fs.chown('/home/user', { uid: 1000 });
    const user = fs.asUser({ uid: 1000, gid: 1000 });
    await user.writeFile('/home/user/file', '');
    await fails(user.rm('/home/user', { recursive: true }), 'EACCES');
    expect(await namesIn('/home/user')).toEqual(['file']);
  });
});

describe('names', () => {
  test('keep their exact bytes', async () => {
    const everyByte = Array.from({ length: 256 }, (_, byte) => Buffer.of(0x6e, byte)).filter(
      (name) => !name.includes(0) && !name.includes('/'),
    );
    const names = [
      ...everyByte,
      ...['\u00e9', 'e\u0301', '\ufeffa', '名前', '😀', ' ', '...', '__proto__'].map((name) =>
        Buffer.from(name),
      ),
      Buffer.alloc(255, 0xff),
    ];
    await fs.mkdir('/bytes');
    await forEachParallel(names, 16, async (name) => {
      const directory = Buffer.concat([Buffer.from('/bytes/'), name]);
      await fs.mkdir(directory);
      const file = new Uint8Array(Buffer.concat([directory, Buffer.from('/'), name]));
      await fs.symlink(name, file);
      expect(await fs.readlink(file)).toEqual(name);
    });
    const listed = (await Array.fromAsync(fs.list('/bytes'))).map(({ name }) => name);
    expect(listed.sort(Buffer.compare)).toEqual(names.sort(Buffer.compare));
  });

  test('past a limit are refused by that limit, without asking a server', async () => {
    const closed = await cluster.connect();
    await closed.close();
    await fails(closed.stat('/'), 'ESHUTDOWN');
    await fails(closed.mkdir('é'.repeat(128)), 'ENAMETOOLONG', /a name has at most 255 bytes/);
    await fails(closed.stat('/a'.repeat(2048)), 'ENAMETOOLONG', /a path has at most 4095 bytes/);
    await fails(closed.stat('a\0b'), 'EINVAL', /NUL/);
    await fails(closed.stat('\ud800'), 'EINVAL', /not valid Unicode/);
    await fails(closed.stat(undefined), 'EINVAL', /string or a Uint8Array/);
    await fails(closed.stat(''), 'ENOENT');
  });

  test('make a path of the greatest length', async () => {
    const path = `${`/${'p'.repeat(255)}`.repeat(15)}/${'q'.repeat(254)}`;
    expect(path).toHaveLength(4095);
    await fs.mkdir(path, { recursive: true });
    expect((await fs.stat(path)).type).toBe('directory');
  });

  test('go to exactly one of several who race for them', async () => {
    await fs.mkdir('/race');
    for (const name of numbered('/race/n', 20)) {
      await fs.writeFile(`${name}-source`, '');
      const results = await Promise.allSettled([
        fs.mkdir(name),
        fs.writeFile(name, '', { exclusive: true }),
        fs.symlink('x', name),
        fs.link(`${name}-source`, name),
        fs.rename(`${name}-source`, name, { replace: false }),
      ]);
      expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
    }
  });

  test('cannot form a cycle when two directories race into each other', async () => {
    for (const base of numbered('/cycle', 10)) {
      for (const name of 'ab') await fs.mkdir(`${base}/${name}`, { recursive: true });
      await Promise.allSettled([
        fs.rename(`${base}/a`, `${base}/b/a`),
        fs.rename(`${base}/b`, `${base}/a/b`),
      ]);
      expect(await namesIn(base)).toHaveLength(1);
    }
  });
});

describe('times', () => {
  test('keep nanoseconds, also before 1970, and one can be set alone', async () => {
    await fs.writeFile('/timed', '');
    await fs.setTimes('/timed', { atimeNs: -1n, mtimeNs: 1_234_567_890_123_456_789n });
    await fs.setTimes('/timed', { atimeNs: -5n });
    expect(await fs.stat('/timed')).toMatchObject({
      atimeNs: -5n,
      mtimeNs: 1_234_567_890_123_456_789n,
    });
  });

  test('can be set to now by any writer, and to a value by the owner alone', async () => {
    await fs.writeFile('/shared', '', { mode: 0o666 });
    await fs.setTimes('/shared', { mtimeNs: 0n });
    const other = fs.asUser({ uid: 7, gid: 7 });
    await fails(other.setTimes('/shared', { mtimeNs: 1n }), 'EPERM');
    await other.setTimes('/shared', { atimeNs: 'now', mtimeNs: 'now' });
    expect((await fs.stat('/shared')).mtimeNs).toBeGreaterThan(0n);
  });

  test('record each change to a file or directory as its ctime', async () => {
    await fs.mkdir('/changing');
    await fs.writeFile('/changing-file', '');
    for (const path of ['/changing', '/changing-file']) {
      const thereAndBack = () =>
        fs.rename(path, '/changed').then(() => fs.rename('/changed', path));
      for (const change of [
        () => fs.chmod(path, 0o700),
        () => fs.chown(path, { gid: 1 }),
        () => fs.setTimes(path, { mtimeNs: 1n }),
        thereAndBack,
      ]) {
        const { ctimeNs } = await fs.stat(path);
        await expect.poll(() => BigInt(Date.now() - 1) * 1_000_000n).toBeGreaterThan(ctimeNs);
        await change();
        expect((await fs.stat(path)).ctimeNs).toBeGreaterThan(ctimeNs);
      }
    }
  });
});

describe('bad arguments', () => {
  test.each<[string, () => Promise<unknown>, RegExp]>([
    ['a mode', () => fs.chmod('/', 0o10000), /mode/],
    ['a uid', () => fs.chown('/', { uid: -1 }), /uid/],
    ['a time as a number', () => fs.setTimes('/', { mtimeNs: 5 }), /mtimeNs/],
    ['a time out of range', () => fs.setTimes('/', { mtimeNs: 2n ** 70n }), /too large/],
    ['a page size', () => fs.listPage('/', { limit: 1025 }), /limit.*1024/],
    ['content', () => fs.writeFile('/content', 5), /string or a Uint8Array/],
    [
      'too many groups',
      () => fs.asUser({ uid: 1, gid: 1, groups: Array(257).fill(1) }).stat('/'),
      /groups.*256/,
    ],
    ['a timeout', () => cluster.connect({ timeoutMs: 0 }), /timeoutMs/],
  ])('%s', async (_, call, message) => {
    const error = await call().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(DirPathError);
    expect(error).toMatchObject({ code: 'EINVAL', message: expect.stringMatching(message) });
  });

  test('a missing connection file', async () => {
    const error = await connect(`${cluster.scratch}/missing.json`).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(DirPathError);
    expect(error.message).toMatch(/missing\.json/);
  });
});

test('far more calls than a connection may have in flight all succeed', async () => {
  const client = await connect(JSON.parse(await readFile(cluster.connectionFile, 'utf8')));
  const results = await Promise.all(Array.from({ length: 5000 }, () => client.stat('/'))).finally(
    () => client.close(),
  );
  expect(new Set(results.map(({ id }) => id))).toEqual(new Set([0]));
});
