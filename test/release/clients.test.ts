import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtemp, readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import * as todaysLibrary from '../../client/index.ts';
import { encodeAcl } from '../client/linux/acls.ts';
import { FEW_SLOTS, Rig, until } from '../failure/rig.ts';
import { findObstacle, isMounted, Mounted, python } from '../mount/mounts.ts';
import { describeTree, makeTree } from '../mount/programs.ts';
import { metricTotal } from '../server/scrape.ts';
import { CLI } from '../support/local-cluster.ts';
import { buildRelease, RELEASES } from './build.ts';
import { runReleased } from './command.ts';

/** The clients of one version. */
interface Clients {
  library: typeof todaysLibrary;
  fs: todaysLibrary.DirPathClient;
  command: string;
  run(...args: string[]): Promise<string>;
}

type Version = 'the release' | 'today';

/** Each test runs in both directions. */
const DIRECTIONS: [first: Version, second: Version][] = [
  ['the release', 'today'],
  ['today', 'the release'],
];

/** More than one chunk. */
const LARGE = randomBytes(4 * 2 ** 20 + 70_000);

let rig: Rig;

beforeAll(async () => {
  rig = await Rig.start({ mds: 2, osd: 1, cluster: { ...FEW_SLOTS, copies: 1 } });
});

afterAll(() => rig?.remove());

/** The servers' count of one operation, while `work` runs. */
async function callsOf(operation: string, work: () => Promise<unknown>): Promise<number> {
  const members = await rig.members('mds');
  const labels = new RegExp(`operation="${operation}",outcome="ok"`);
  const before = await metricTotal(members, 'dirpath_requests_total', labels);
  await work();
  return (await metricTotal(members, 'dirpath_requests_total', labels)) - before;
}

/** A new directory in the cluster, and one on the local disk. */
async function workplace(): Promise<{ remote: string; local: string }> {
  const local = await mkdtemp(join(rig.local.scratch, 'work'));
  const remote = `/${basename(local)}`;
  await rig.client.mkdir(remote);
  return { remote, local };
}

describe.each(RELEASES)("the clients of %s on today's servers", (commit) => {
  let clients: Record<Version, Clients>;

  beforeAll(async () => {
    const { local } = rig;
    const release = await buildRelease(commit);
    const library = await import(pathToFileURL(release.library).href);
    clients = {
      'the release': {
        library,
        fs: await library.connect(local.connectionFile),
        command: release.command,
        run: (...args) => runReleased(release, local.directory, ...args),
      },
      today: {
        library: todaysLibrary,
        fs: await local.connect(),
        command: CLI,
        run: (...args) => local.run(...args),
      },
    };
  });

  afterAll(() => clients?.['the release'].fs.close());

  describe.each(DIRECTIONS)('libraries and commands, from %s to %s', (first, second) => {
    test('one library reads what the other writes', async () => {
      const writer = clients[first].fs;
      const reader = clients[second].fs;
      const { remote } = await workplace();
      await writer.mkdir(`${remote}/a/b`, { recursive: true });
      await writer.writeFile(`${remote}/a/small`, 'small');
      await writer.writeFile(`${remote}/a/large`, LARGE);
      await writer.writeFiles([{ path: `${remote}/a/batched`, content: 'batched' }]);
      await writer.rename(`${remote}/a/small`, `${remote}/a/b/moved`);
      await writer.link(`${remote}/a/large`, `${remote}/hard`);
      await writer.symlink('z/b/moved', `${remote}/soft`);
      await writer.rename(`${remote}/a`, `${remote}/z`);
      await writer.chmod(`${remote}/hard`, 0o640);
      await writer.setTimes(`${remote}/hard`, { mtimeNs: 123_456_789n });

      const contents = await reader.readFiles([`${remote}/soft`, `${remote}/z/batched`]);
      expect(contents).toEqual([
        { status: 'fulfilled', value: Buffer.from('small') },
        { status: 'fulfilled', value: Buffer.from('batched') },
      ]);
      expect(LARGE.equals(await reader.readFile(`${remote}/hard`))).toBe(true);
      const attributes = await reader.stat(`${remote}/z/large`);
      expect(attributes).toMatchObject({ nlink: 2, mode: 0o640, mtimeNs: 123_456_789n });
      expect(attributes).toEqual(await writer.stat(`${remote}/hard`));
      const { entries } = await reader.listPage(remote, { attributes: true });
      expect(entries.map(({ name }) => String(name)).sort()).toEqual(['hard', 'soft', 'z']);
      await expect(reader.rmdir(`${remote}/z`)).rejects.toMatchObject({ code: 'ENOTEMPTY' });

      await reader.rm(remote, { recursive: true });
      await expect(writer.stat(`${remote}/hard`)).rejects.toMatchObject({ code: 'ENOENT' });
    });

    test('one library reads the small writes of the other at once', async () => {
      const path = `${(await workplace()).remote}/file`;
      const size = LARGE.length;
      const expected = Buffer.concat([LARGE], size + 200_000);
      await clients[first].fs.writeFile(path, LARGE);
      const file = await clients[first].fs.open(path, { write: true });
      // Within a chunk, across two, at the end, and beyond a hole.
      for (const offset of [20_000, 4 * 2 ** 20 - 50, size, size + 199_900]) {
        const data = randomBytes(100);
        data.copy(expected, offset);
        await file.write(offset, data);
      }
      expect(expected.equals(await clients[second].fs.readFile(path))).toBe(true);
      await file.close();
    });

    test("one library's write recalls the other's lease", async () => {
      const holder = clients[first].fs;
      const writer = clients[second].fs;
      const path = `${(await workplace()).remote}/file`;
      await writer.writeFile(path, 'before');
      const readOften = async (): Promise<void> => {
        for (let count = 0; count < 20; count++) await holder.readFile(path);
      };
      for (const text of ['after', 'and again']) {
        await expect.poll(() => callsOf('lookup', readOften)).toBeLessThan(10);
        await readOften();
        await writer.writeFile(path, text);
        expect(String(await holder.readFile(path))).toBe(text);
      }
    });

    test('one command gets what the other puts', async () => {
      const { remote, local } = await workplace();
      await writeFile(join(local, 'large'), LARGE);
      await clients[first].run('put', '-r', local, `${remote}/tree`);
      await clients[first].run('mv', `${remote}/tree`, `${remote}/moved`);
      await clients[second].run('get', '-r', `${remote}/moved`, join(local, 'copy'));
      expect(LARGE.equals(await readFile(join(local, 'copy/large')))).toBe(true);
    });

    test('one command restores what the other backs up', async () => {
      const { remote, local } = await workplace();
      const { fs } = clients[second];
      await fs.writeFile(`${remote}/large`, LARGE);
      await fs.link(`${remote}/large`, `${remote}/hard`);
      await clients[first].run('backup', join(local, 'all.dpa'));
      await clients[second].run('restore', join(local, 'all.dpa'), `${remote}/restored`);
      const copy = `${remote}/restored${remote}/hard`;
      expect(LARGE.equals(await fs.readFile(copy))).toBe(true);
      expect(await fs.stat(copy)).toMatchObject({ nlink: 2 });
      await fs.rm(remote, { recursive: true });
    });

    test('a key that one command creates works in the other library, until it is revoked', async () => {
      const { remote, local } = await workplace();
      const name = `key${randomBytes(4).toString('hex')}`;
      const file = join(local, 'key.json');
      await rig.client.writeFile(`${remote}/inside`, 'inside');
      await clients[first].run('create-key', name, file, '--path', remote, '--read-only');
      const confined = await clients[second].library.connect(file);
      onTestFinished(() => confined.close());
      expect(String(await confined.readFile('/inside'))).toBe('inside');
      await expect(confined.mkdir('/new')).rejects.toMatchObject({ code: 'EROFS' });

      await clients[second].run('revoke-key', name);
      await expect(confined.stat('/other')).rejects.toMatchObject({ code: 'EKEYREJECTED' });
      const listed = JSON.parse(await clients[first].run('list-keys', '--json'));
      expect(listed).toContainEqual(expect.objectContaining({ name, state: 'revoked' }));
    });
  });

  describe('mounts', () => {
    const obstacle = findObstacle();
    const mounts = new Map<Version, Mounted>();
    beforeEach(({ skip }) => skip(obstacle !== undefined, obstacle));

    beforeAll(async () => {
      if (obstacle) return;
      for (const version of ['the release', 'today'] as const) {
        const point = await mkdtemp(join(rig.local.scratch, 'mount'));
        const { command } = clients[version];
        mounts.set(version, new Mounted(point, rig.local.connectionFile, { command }));
      }
      for (const mount of mounts.values()) {
        await until('it is mounted', () => {
          if (mount.process.exitCode !== null) throw new Error(`the mount ended: ${mount.log}`);
          return isMounted(mount.directory);
        });
      }
    });

    afterAll(async () => {
      for (const { directory, process, exitCode } of mounts.values()) {
        if (isMounted(directory)) spawnSync('umount', ['-c', '-f', '-l', directory]);
        process.kill('SIGKILL');
        await exitCode;
      }
    });

    test('what the release makes inherits a default ACL, also where it had a delegation', async () => {
      const { remote } = await workplace();
      const [old, today] = DIRECTIONS[0].map((version) => python(mounts.get(version).path(remote)));
      const hexOf = (text: string) => encodeAcl(text).toString('hex');
      await today.run(`top = os.open('.', os.O_RDONLY)`);
      await old.run(`os.umask(0o22); [write(f'before{n}', '') for n in range(100)]`);
      const list = `bytes.fromhex('${hexOf('u::7,u:7:7,g::0,m::7,o::0')}')`;
      await today.run(`os.setxattr(top, 'system.posix_acl_default', ${list})`);
      await old.run(
        `[write(f'after{n}', '') for n in range(100)]; os.mkdir('d'); os.chmod('d', 0o710)`,
      );
      await clients['the release'].fs.writeFile(`${remote}/after100`, '');
      expect(await old.run(`[os.stat('after99').st_mode & 0o777, os.listxattr('d')]`)).toEqual([
        0o640,
        [],
      ]);
      const listOf = (name: string) => `os.getxattr(${name}, 'system.posix_acl_access').hex()`;
      expect(await today.run(`list({${listOf(`f'after{n}'`)} for n in range(101)})`)).toEqual([
        hexOf('u::6,u:7:7,g::0,m::4,o::0'),
      ]);
      expect(await today.run(listOf(`'d'`))).toBe(hexOf('u::7,u:7:7,g::0,m::1,o::0'));
      expect(await today.try(listOf(`'before99'`))).toBe('ENODATA');
    });

    describe.each(DIRECTIONS)('from %s to %s', (first, second) => {
      /** A new directory: its path on each of the two mounts, and in the cluster. */
      async function shared(): Promise<{ here: string; there: string; remote: string }> {
        const { remote } = await workplace();
        const pathOn = (version: Version): string => (mounts.get(version) as Mounted).path(remote);
        return { here: pathOn(first), there: pathOn(second), remote };
      }

      test('a tree with every type of file looks the same on both', async () => {
        const { here, there } = await shared();
        await makeTree(here, 10);
        const described = await describeTree(here);
        expect(described).toContain('./d1/soft l');
        expect(await describeTree(there)).toBe(described);
      });

      test('changes show through what the other has cached', async () => {
        const { here, there } = await shared();
        const writer = python(here);
        const reader = python(there);
        const look = `[[n, read(n), os.getxattr(n, 'user.a')] for n in os.listdir('.')]`;
        await writer.run(`write('f', 'before'); os.setxattr('f', 'user.a', b'1')`);
        expect(await reader.run(look)).toEqual([['f', 'before', '1']]);
        await writer.run(`write('f', 'after'); os.setxattr('f', 'user.a', b'2')`);
        expect(await reader.run(look)).toEqual([['f', 'after', '2']]);
        await writer.run(`os.rename('f', 'g'); os.setxattr('.', 'user.b', b'3')`);
        expect(await reader.run(look)).toEqual([['g', 'after', '2']]);
        expect(await reader.run(`os.getxattr('.', 'user.b')`)).toBe('3');
        expect(await reader.try(`os.stat('f')`)).toBe('ENOENT');
      });

      test('a delegation is recalled by the other version', async () => {
        const { here, remote } = await shared();
        const writer = python(here);
        let names = 0;
        const batches = await callsOf(
          first === 'today' ? 'commitJournal' : 'applyDelegated',
          async () => {
            await writer.run(`[write(str(n), 'text ' + str(n), 'x') for n in range(100)]`);
            for await (const _ of clients[second].fs.list(remote)) names++;
          },
        );
        expect(batches).toBeGreaterThan(0);
        expect(names).toBe(100);
        expect(String(await clients[second].fs.readFile(`${remote}/99`))).toBe('text 99');
      });

      test.for(['flock', 'lockf'])('a lock from %s keeps the other out', async (call) => {
        const { here, there } = await shared();
        const holder = python(here);
        const rival = python(there);
        const open = `f = os.open('f', os.O_CREAT | os.O_RDWR)`;
        const lock = `fcntl.${call}(f, fcntl.LOCK_EX | fcntl.LOCK_NB)`;
        await holder.run(`${open}; ${lock}; os.write(f, b'under the lock')`);
        await rival.run(open);
        expect(await rival.try(lock)).toBe('EAGAIN');
        await holder.run(`fcntl.${call}(f, fcntl.LOCK_UN)`);
        await rival.run(lock);
        expect(await rival.run('os.read(f, 100)')).toBe('under the lock');
      });
    });
  });

  test("the release's status shows the members that today's does", async () => {
    const status = JSON.parse(await clients['the release'].run('status', '--json'));
    const members = (await rig.members()).map(({ id, name, role, state, pid, address }) => {
      return { id, name, role, state, pid, address };
    });
    expect(members).toHaveLength(4);
    expect(status).toMatchObject({ healthy: true, problems: [], members });
  });

  test("the release's fsck finds all that both have written clean", async () => {
    const report = JSON.parse(await clients['the release'].run('fsck', '--json'));
    expect(report).toMatchObject({ clean: true, problems: [] });
    expect(report.chunks).toBeGreaterThan(0);
  });
});
