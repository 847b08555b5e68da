import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Device } from '../../../client/mount/kernel/device.ts';
import { FEATURES, type Feature } from '../../../client/mount/kernel/protocol.ts';
import { Inodes } from '../../../client/mount/state/inodes.ts';
import { KernelCache } from '../../../client/mount/state/kernel-cache.ts';
import { forEachParallel } from '../../../core/concurrency.ts';
import { DirPathError } from '../../../core/errors.ts';
import { needs, python, Stage } from '../mounts.ts';
import { findProgram, shell } from '../programs.ts';
import { type HereSettings, mountHere } from './mount-here.ts';

// These tests make this kernel act as others do. `npm run test:kernel` runs them on the real ones.

const stage = new Stage();
const names = (count: number) => Array.from({ length: count }, (_, index) => `name${index}`);

/** The kernel acts as one without a feature, if the mount does not ask for it. */
async function mountWithout(feature: Feature, path: string, settings?: HereSettings) {
  const bit = FEATURES[feature];
  Reflect.deleteProperty(FEATURES, feature);
  try {
    return await mountHere(stage, path, settings);
  } finally {
    Reflect.set(FEATURES, feature, bit);
  }
}

describe('a kernel that cannot prune', () => {
  async function overfilled() {
    vi.spyOn(Device.prototype, 'prune').mockResolvedValue(false);
    const evicting = vi.spyOn(Inodes.prototype, 'evictBeyond');
    const { path } = await stage.directory();
    const { client } = stage.rig;
    await client.writeFile(`${path}/covered`, 'below');
    await forEachParallel(names(100), 64, (name) => client.writeFile(`${path}/${name}`, ''));
    const mounted = await mountHere(stage, path, { maxInodes: 20 });
    const local = await stage.scratch();
    fs.writeFileSync(`${local}/config`, 'above');
    const pod = python(mounted.directory);
    // As a container's runtime binds one file of a ConfigMap, where the mount cannot see it.
    await pod.run(`
      NEW_NAMESPACE, BIND, ALL_PRIVATE = 0x20000, 0x1000, 0x44000
      checked(libc.unshare(NEW_NAMESPACE)); checked(libc.mount(None, b'/', None, ALL_PRIVATE, None))
      checked(libc.mount(b'${local}/config', b'covered', None, BIND, None))`);
    return {
      ...mounted,
      pod,
      walk: () => pod.run('len([os.stat(name) for name in os.listdir()])'),
      inodes: () => (evicting.mock.contexts.at(-1) as Inodes | undefined)?.size,
    };
  }

  test.for(['util-linux', 'busybox'])(
    'forgets inodes, and keeps what is mounted on a file and the options of the mount (%s)',
    async (program, context) => {
      const path = process.env.PATH;
      onTestFinished(() => void vi.unstubAllEnvs());
      if (program === 'busybox') {
        needs(context, program);
        const programs = await stage.scratch();
        fs.symlinkSync(findProgram(program) as string, `${programs}/mount`);
        vi.stubEnv('PATH', `${programs}:${path}`);
      }
      const { directory, pod, walk, inodes, warnings } = await overfilled();
      vi.stubEnv('PATH', path);
      // The CSI plugin binds a mount elsewhere, and removes it from its first place.
      const target = await stage.mountPoint('with space');
      const move = 'mount --bind -o nosuid,nodev,noexec,noatime "$1" "$2"; umount -l "$1"';
      await shell('/', move, directory, target);
      const listed = () => shell('/', 'findmnt -n -o OPTIONS -M "$1"', target);
      const before = await listed();
      expect(before).toContain('noexec,noatime');
      // A search for `mount` must not look there, since this process would have to answer it.
      vi.stubEnv('PATH', `${target}/bin:${path}`);
      await walk();
      await expect.poll(inodes).toBeLessThanOrEqual(20);
      vi.stubEnv('PATH', path);
      expect(await pod.run(`read('covered')`)).toBe('above');
      expect(await listed()).toBe(before);
      expect(warnings).toEqual([]);
    },
  );

  test('still reports lost writes of a file that it has made the kernel forget', async () => {
    const { pod, walk, inodes, cluster } = await overfilled();
    const call = cluster.call.bind(cluster);
    vi.spyOn(cluster, 'call').mockImplementation((operation, args) =>
      operation.name === 'writeSmall'
        ? Promise.reject(new DirPathError('EDQUOT'))
        : call(operation, args),
    );
    // The mapping outlasts the descriptor, so no `close` hears of its write.
    await pod.run(`
      libc.mmap.restype = ctypes.c_void_p
      os.truncate('name0', 1); f = os.open('name0', os.O_RDWR)
      address = libc.mmap(None, 1, 3, 1, f, ctypes.c_long(0)); os.close(f)
      ctypes.memset(address, 1, 1); libc.munmap(ctypes.c_void_p(address), 1)`);
    const forgetting = vi.spyOn(KernelCache.prototype, 'forget');
    const node = BigInt((await pod.run(`str(os.stat('name0').st_ino)`)) as string);
    await walk();
    await expect.poll(inodes).toBeLessThanOrEqual(20);
    await expect.poll(() => forgetting.mock.calls).toContainEqual([node]);
    expect(await pod.try(`os.fsync(os.open('name0', os.O_RDWR))`)).toBe('EDQUOT');
  });

  test('keeps the inodes and says so, if the mount cannot be remounted', async () => {
    const { pod, walk, warnings } = await overfilled();
    vi.spyOn(process, 'getuid').mockReturnValue(1000);
    await walk();
    await expect.poll(() => warnings).toEqual([expect.stringContaining('only root can remount')]);
    expect(await pod.run(`read('covered')`)).toBe('above');
  });
});

describe('a kernel that cannot map a file which bypasses its pages', () => {
  test('sends each append in one piece, also through a descriptor that can read', async () => {
    const { b, path } = await stage.directory();
    const { directory } = await mountWithout('mapDirectFiles', path);
    const programs = [python(directory), python(b)] as const;
    await programs[0].run(`write('log', '')`);
    // Each piece of a synchronous write is stored by itself, and every record spans pages.
    const flags = 'os.O_RDWR | os.O_APPEND | os.O_DSYNC';
    for (const program of programs) await program.run(`f = os.open('log', ${flags})`);
    await Promise.all(
      programs.map((program, who) =>
        program.run(`for i in range(20): os.write(f, b'${who}' * 9000 + b'\\n')\nos.close(f)`),
      ),
    );
    const lines = `sorted([len(line), ''.join(set(line))] for line in read('log').split())`;
    expect(await programs[0].run(lines)).toEqual(
      ['0', '1'].flatMap((who) => Array(20).fill([9000, who])),
    );
  });

  test('refuses a shared mapping of an appending descriptor, and of no other', async () => {
    const { path } = await stage.directory();
    const program = python((await mountWithout('mapDirectFiles', path)).directory);
    await program.run(`
      write('f', 'one'); f, r = os.open('f', os.O_RDWR | os.O_APPEND), os.open('f', os.O_RDONLY)
      os.pread(r, 9, 0); os.write(f, b'two')`);
    expect(await program.try('mmap.mmap(f, 6)[:]')).toBe('ENODEV');
    expect(
      await program.run(`
        private, shared = mmap.mmap(f, 6, mmap.MAP_PRIVATE), mmap.mmap(os.open('f', os.O_RDWR), 6)
        [os.pread(r, 9, 0), os.pread(f, 9, 0), private[:], shared[:]]`),
    ).toEqual(Array(4).fill('onetwo'));
  });

  test('does not write a mapped page over a later append', async () => {
    const { b, path } = await stage.directory();
    const program = python((await mountWithout('mapDirectFiles', path)).directory);
    await program.run(`
      write('f', 'one'); f = os.open('f', os.O_WRONLY | os.O_APPEND)
      m = mmap.mmap(os.open('f', os.O_RDWR), 3); m[:] = b'ONE'
      os.write(f, b'two'); m.flush(); os.close(f)`);
    expect(await shell(b, 'cat f')).toBe('ONEtwo');
  });

  test('keeps the promise of strict, and its mappings', async () => {
    await stage.rig.apply({ cluster: { consistency: 'strict' } });
    onTestFinished(() => stage.rig.apply({ cluster: { consistency: 'close-to-open' } }));
    await expect.poll(() => stage.b.log).toContain('level is now strict');
    const { b, path } = await stage.directory();
    const { directory, cluster } = await mountWithout('mapDirectFiles', path);
    await expect.poll(() => cluster.consistency).toBe('strict');
    const [here, there] = [python(directory), python(b)];
    await here.run(`write('f', '......'); f = os.open('f', os.O_RDWR); m = mmap.mmap(f, 6)`);
    await there.run(`f = os.open('f', os.O_RDWR)`);
    await here.run(`m[:3] = b'map'; os.pwrite(os.open('f', os.O_WRONLY), b'put', 3); m.flush()`);
    expect(await there.run('os.pread(f, 9, 0)')).toBe('mapput');
    for (const round of [1, 2, 3]) {
      await there.run(`os.pwrite(f, b'${round}', 0); os.utime(f, (1, 1))`);
      expect(await here.run('os.pread(f, 1, 0)')).toBe(`${round}`);
    }
  });
});

describe('a kernel that keeps an absent name, and says that it has none to expire', () => {
  function keepNames(): void {
    const INVALIDATE_ENTRY = 3;
    const { writev } = fs;
    const refusing = (fd: number, parts: Buffer[], done: (error: Error | null) => void): void => {
      if (parts[0]?.length !== 16 || parts[0].readInt32LE(4) !== INVALIDATE_ENTRY)
        writev(fd, parts, done);
      else setImmediate(done, Object.assign(new Error('no such name'), { code: 'ENOENT' }));
    };
    Object.assign(fs, { writev: refusing });
    syncBuiltinESMExports();
    onTestFinished(() => {
      Object.assign(fs, { writev });
      syncBuiltinESMExports();
    });
  }

  test('shows the name once another client has made it', async () => {
    keepNames();
    const { path } = await stage.directory();
    const { client } = stage.rig;
    for (const name of names(3)) await client.mkdir(`${path}/${name}`);
    const program = python((await mountHere(stage, path)).directory);
    for (const name of names(3)) {
      expect(await program.run(`os.path.exists('${name}/new')`)).toBe(false);
      await client.writeFile(`${path}/${name}/new`, '');
      expect(await program.run(`os.path.exists('${name}/new')`)).toBe(true);
    }
  });
});

test('a kernel that cannot expire names does not keep one that was renamed here and removed elsewhere', async () => {
  const { path } = await stage.directory();
  const { client } = stage.rig;
  for (const name of names(3)) {
    await client.mkdir(`${path}/${name}`);
    await client.writeFile(`${path}/${name}/old`, '');
  }
  const { directory } = await mountWithout('expireOnly', path, { delegation: false });
  const program = python(directory);
  for (const name of names(3)) {
    await program.run(`os.rename('${name}/old', '${name}/new')`);
    await client.rename(`${path}/${name}/new`, `${path}/${name}/gone`);
    expect(await program.run(`os.path.exists('${name}/new')`)).toBe(false);
  }
});

test('every kernel shows the name that a create has just lost the race for', async () => {
  const { path } = await stage.directory();
  const { directory, cluster } = await mountHere(stage, path, { delegation: false });
  const call = cluster.call.bind(cluster);
  let hasRaced = false;
  vi.spyOn(cluster, 'call').mockImplementation(async (operation, ...rest) => {
    if (operation.name === 'makeNode' && !hasRaced) {
      hasRaced = true;
      await stage.rig.client.writeFile(`${path}/new`, '');
    }
    return call(operation, ...rest);
  });
  expect(
    await python(directory).run(
      `[libc.symlink(b'x', b'new'), ctypes.get_errno() == errno.EEXIST, os.path.lexists('new')]`,
    ),
  ).toEqual([-1, true, true]);
});
