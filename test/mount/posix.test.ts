import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MiB } from '../../core/limits.ts';
import { noise } from '../client/noise.ts';
import { python, Stage } from './mounts.ts';
import { shell } from './programs.ts';

const stage = new Stage();

test('inode numbers are distinct, the same on every mount and in listings, and survive renames', async () => {
  const { a, b } = await stage.directory();
  await shell(a, 'mkdir d e; touch f g; ln f link');
  const numbers = (directory: string, names: string[]) =>
    Promise.all(
      names.map(async (name) => (await fs.stat(join(directory, name), { bigint: true })).ino),
    );
  const before = await numbers(a, ['d', 'f', 'e', 'g']);
  expect(new Set(before).size).toBe(4);
  await shell(a, 'mv d e/d; mv f e/d/f');
  expect(await numbers(b, ['e/d', 'e/d/f', 'e', 'g'])).toEqual(before);
  expect(await numbers(b, ['link'])).toEqual([before[1]]);
  expect(
    await python(b).run('{e.name: e.inode() == os.lstat(e.name).st_ino for e in os.scandir()}'),
  ).toEqual({
    e: true,
    g: true,
    link: true,
  });
  expect(await shell(b, 'stat -c %h . e link')).toBe('3\n3\n2\n');
});

test('times keep their nanoseconds, before 1970 too, and are not undone by a buffered write', async () => {
  const { a, b } = await stage.directory();
  await python(a).run(`
    f = os.open('f', os.O_CREAT | os.O_WRONLY)
    os.write(f, b'buffered')
    os.mkdir('d'); os.symlink('f', 's')
    for name in 'fds': os.utime(name, ns=(-1500000001, 1234567890123456789), follow_symlinks=False)
    os.close(f)`);
  for (const name of 'fds') {
    const { atimeNs, mtimeNs } = await fs.lstat(join(b, name), { bigint: true });
    expect([atimeNs, mtimeNs]).toEqual([-1500000001n, 1234567890123456789n]);
  }
});

test('the time that fstat shows after a write is the one that the file keeps', async () => {
  const { a, b } = await stage.directory();
  const file = await fs.open(join(a, 'f'), 'w');
  await file.write('text');
  const { mtimeNs, size } = await file.stat({ bigint: true });
  await file.close();
  expect(await fs.stat(join(b, 'f'), { bigint: true })).toMatchObject({ mtimeNs, size });
  expect(size).toBe(4n);
});

test('a directory shows each change of its own mount at once, with the time that it keeps', async () => {
  const { a, path } = await stage.directory();
  const changes = [
    () => fs.writeFile(join(a, 'f'), ''),
    () => fs.symlink('f', join(a, 's')),
    () => fs.mkdir(join(a, 'd')),
    () => fs.link(join(a, 'f'), join(a, 'g')),
    () => fs.rename(join(a, 'g'), join(a, 'd', 'g')),
    () => fs.unlink(join(a, 'f')),
    () => fs.rename(join(a, 'd', 'g'), join(a, 's')),
    () => fs.link(join(a, 's'), join(a, 't')),
    () => fs.rename(join(a, 's'), join(a, 't')),
    () => fs.mkdir(join(a, 'd', 'e')),
    () => fs.rename(join(a, 'd', 'e'), join(a, 'e')),
    () => fs.rename(join(a, 'e'), join(a, 'd')),
    () => fs.rmdir(join(a, 'd')),
    () => fs.utimes(a, 5, 5),
    () => fs.writeFile(join(a, 'h'), ''),
  ];
  for (const change of changes) {
    await change();
    const shown = await fs.stat(a, { bigint: true });
    const { mtimeNs, ctimeNs, size, nlink } = await stage.rig.client.stat(path);
    expect(shown).toMatchObject({ mtimeNs, ctimeNs, size: BigInt(size), nlink: BigInt(nlink) });
  }
});

test('a sparse file takes no space for its holes, which read as zeros and can be sought', async () => {
  const { a, b } = await stage.directory();
  await python(a).run(`
    f = os.open('f', os.O_CREAT | os.O_WRONLY)
    os.pwrite(f, b'head', 0); os.pwrite(f, b'tail', 2**40); os.ftruncate(f, 2**41); os.close(f)`);
  expect(await fs.stat(join(b, 'f'))).toMatchObject({ size: 2 ** 41, blocks: 1 });
  const reader = python(b);
  await reader.run(`f = os.open('f', os.O_RDWR)`);
  expect(await reader.run('os.pread(f, 8, 2**40 - 2)')).toBe('\0\0tail\0\0');
  expect(await reader.run('[os.lseek(f, at, os.SEEK_DATA) for at in (0, 4, 2**40 + 1)]')).toEqual([
    0,
    2 ** 40,
    2 ** 40 + 1,
  ]);
  expect(await reader.run('[os.lseek(f, at, os.SEEK_HOLE) for at in (0, 9, 2**40)]')).toEqual([
    4,
    9,
    2 ** 40 + 4,
  ]);
  expect(await reader.try('os.lseek(f, 2**40 + 4, os.SEEK_DATA)')).toBe('ENXIO');
  expect(await reader.try(`os.pwrite(f, b'x', 2**50)`)).toBe('EFBIG');
  expect(await reader.try('os.ftruncate(f, 2**62)')).toBe('EFBIG');
});

// Both programs skip what they take for holes: `cp` by `lseek`, and `tar` also by a block count of
// 0.
test.each([
  ['cp', 'cp f copy'],
  // Storing the pages moves the file's times, which `tar` warns of with exit code 1.
  ['tar', 'tar --sparse -cf f.tar f || (($? == 1)); tar -xOf f.tar > copy'],
])('%s copies what another process has put in a shared mapping and not synced', async (_, copy) => {
  for (const before of ['', 'truncate -s 64K f; stat f', 'echo stored > f']) {
    const { a } = await stage.directory();
    await shell(a, before);
    await python(a).run(`
      f = os.open('f', os.O_CREAT | os.O_RDWR)
      if os.fstat(f).st_size < 65536: os.ftruncate(f, 65536)
      m = mmap.mmap(f, 65536); m[:] = b'x' * 65536`);
    await shell(a, copy);
    expect(await shell(a, 'tr -cd x < copy | wc -c')).toBe('65536\n');
  }
});

test('any sequence of writes, appends, truncations and reads gives what a local file gives', async () => {
  const [{ a, b }, local] = [await stage.directory(), await stage.scratch()];
  const place = fc.oneof(fc.nat(20_000), fc.nat(300_000));
  const kind = fc.constantFrom(
    'write',
    'write',
    'write',
    'append',
    'truncate',
    'read',
    'stat',
    'sync',
  );
  let files = 0;
  const property = fc.asyncProperty(
    fc.array(fc.tuple(kind, place, place), { size: 'medium', maxLength: 30 }),
    async (steps) => {
      const name = `f${files++}`;
      const play = async (path: string) => {
        const [file, tail] = [await fs.open(path, 'w+'), await fs.open(path, 'a')];
        const seen = [];
        for (const [index, [step, at, length]] of steps.entries()) {
          if (step === 'write') await file.write(noise(index, length), 0, length, at);
          else if (step === 'append') await tail.write(noise(index, length));
          else if (step === 'truncate') await file.truncate(at);
          else if (step === 'sync') await file.sync();
          else if (step === 'stat') seen.push((await fs.stat(path)).size);
          else {
            const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, at);
            seen.push(buffer.toString('base64', 0, bytesRead));
          }
        }
        await Promise.all([file.close(), tail.close()]);
        return seen;
      };
      expect(await play(join(a, name))).toEqual(await play(join(local, name)));
      const expected = await fs.readFile(join(local, name));
      for (const mount of [a, b])
        expect((await fs.readFile(join(mount, name))).equals(expected)).toBe(true);
    },
  );
  await fc.assert(property, { numRuns: 25 });
});

test('a file larger than the write buffers arrives whole', async () => {
  const { a, b } = await stage.directory();
  const data = noise(1, 40 * MiB + 123);
  await fs.writeFile(join(a, 'f'), data);
  expect((await fs.readFile(join(b, 'f'))).equals(data)).toBe(true);
});

test('what is written through a shared mapping is stored by msync, and by unmapping after the close', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  await program.run(`
    f = os.open('f', os.O_CREAT | os.O_RDWR); os.ftruncate(f, 100000)
    m = mmap.mmap(f, 100000); os.close(f)
    m[50000:50005] = b'first'; m.flush()`);
  const slice = async (at: number) =>
    (await fs.readFile(join(b, 'f'))).toString('latin1', at, at + 5);
  expect(await slice(50_000)).toBe('first');
  await program.run(`m[99995:] = b'later'; m.close()`);
  await expect.poll(() => slice(99_995)).toBe('later');
});

test('fifos, sockets and device nodes can be made, and the first two used', async () => {
  const { a, b } = await stage.directory();
  const heard = await python(a).run(`
    os.mkfifo('fifo'); os.mknod('block', stat.S_IFBLK | 0o600, os.makedev(259, 70000))
    os.mknod('char', stat.S_IFCHR | 0o600, os.makedev(1, 3)); os.mknod('plain')
    server, client = [socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(2)]
    server.bind('socket'); client.sendto(b'over', 'socket')
    f = os.open('fifo', os.O_RDWR); os.write(f, b'through')
    [server.recv(9), os.read(f, 9)]`);
  expect(heard).toEqual(['over', 'through']);
  expect(await shell(b, `stat -c '%F %t:%T' fifo socket block char plain`)).toBe(
    'fifo 0:0\nsocket 0:0\nblock special file 103:11170\ncharacter special file 1:3\nregular empty file 0:0\n',
  );
});

test.for(['file', 'directory'])(
  'a %s has extended attributes, but no access control list',
  async (name) => {
    const { a, b } = await stage.directory();
    await shell(a, 'touch file; mkdir directory');
    const [first, second, user] = [python(a), python(b), python(b)];
    expect(await second.run(`os.listxattr('${name}')`)).toEqual([]);
    await first.run(
      `os.setxattr('${name}', 'user.k', b'\\0v' * 2000); os.setxattr('${name}', 'trusted.t', b'')`,
    );
    expect(await second.run(`os.getxattr('${name}', 'user.k')`)).toBe('\0v'.repeat(2000));
    expect(await second.run(`sorted(os.listxattr('${name}'))`)).toEqual(['trusted.t', 'user.k']);
    expect(await user.run(`become(1000, 1000)\nos.listxattr('${name}')`)).toEqual(['user.k']);
    expect(await user.try(`os.setxattr('${name}', 'user.k', b'')`)).toBe('EACCES');
    expect(await second.try(`os.setxattr('${name}', 'user.k', b'', os.XATTR_CREATE)`)).toBe(
      'EEXIST',
    );
    expect(await second.try(`os.setxattr('${name}', 'user.none', b'', os.XATTR_REPLACE)`)).toBe(
      'ENODATA',
    );
    expect(
      await second.try(
        `checked(libc.getxattr(b'${name}', b'user.k', ctypes.create_string_buffer(9), 9))`,
      ),
    ).toBe('ERANGE');
    expect(await second.try(`os.setxattr('${name}', 'system.nfs4_acl', b'')`)).toBe('ENOTSUP');
    await second.run(`os.removexattr('${name}', 'user.k')`);
    expect(await first.try(`os.getxattr('${name}', 'user.k')`)).toBe('ENODATA');
  },
);

test('owners, supplementary groups, and setgid and sticky directories work as on a local disk', async () => {
  const { a, b } = await stage.directory();
  await shell(a, 'mkdir -m 2770 team; chgrp 50 team; mkdir -m 1777 shared; touch shared/roots');
  const [member, stranger] = [python(a), python(b)];
  await member.run(
    `become(1000, 1000, [7, 50]); os.umask(0o022); write('team/f', ''); os.mkdir('team/d'); write('shared/own', '')`,
  );
  expect(await shell(b, `stat -c '%u %g %a' team/f team/d shared/own`)).toBe(
    '1000 50 644\n1000 50 2755\n1000 1000 644\n',
  );
  expect(await stranger.try(`become(1001, 1001)\nread('team/f')`)).toBe('EACCES');
  expect(await stranger.try(`os.unlink('shared/own')`)).toBe('EPERM');
  expect(await member.try(`os.rename('shared/roots', 'shared/taken')`)).toBe('EPERM');
  await member.run(`os.unlink('shared/own')`);
  await fs.chmod(join(a, 'team'), 0o775);
  expect(await stranger.try(`read('team/f')`)).toBe('');
  await fs.chmod(join(a, 'team'), 0o770);
  expect(await stranger.try(`read('team/f')`)).toBe('EACCES');
});

test.for([
  `write('f', 'x', 'r+')`,
  `write('f', 'x', 'a')`,
  `write('f', '')`,
  `os.truncate('f', 1)`,
])('%s clears the setuid and setgid bits, unless root does it', async (change) => {
  const { a, b } = await stage.directory();
  await shell(a, 'echo text > f; chmod 6777 f');
  const program = python(a);
  const modes = () => shell(a, 'stat -c %a f "$1/f"', b);
  await program.run(change);
  expect(await modes()).toBe('6777\n6777\n');
  await program.run(`become(1000, 1000)\n${change}`);
  expect(await modes()).toBe('777\n777\n');
});

test.for(['r+', 'a'])('a write in mode %s removes the capabilities of a file', async (mode) => {
  const program = python((await stage.directory()).a);
  await program.run(
    `write('f', ''); os.setxattr('f', 'security.capability', struct.pack('<5I', 0x2000000, 1, 0, 0, 0))`,
  );
  expect(
    await program.run(
      `os.setxattr('f', 'user.kept', b''); write('f', 'x', '${mode}')\nos.listxattr('f')`,
    ),
  ).toEqual(['user.kept']);
});

test('rename can refuse to replace, and unsupported calls give their errno', async () => {
  const { a } = await stage.directory();
  await shell(a, 'echo 1 > one; echo 2 > two; mkdir d');
  const program = python(a);
  const rename = (to: string, flags: number) =>
    program.try(`checked(libc.renameat2(-100, b'one', -100, b'${to}', ${flags}))`);
  expect([await rename('two', 1), await rename('three', 1)]).toEqual(['EEXIST', 0]);
  expect(await shell(a, 'cat three two')).toBe('1\n2\n');
  await program.run(`f = os.open('two', os.O_RDWR); os.fsync(os.open('d', os.O_RDONLY))`);
  expect(await program.try(`fcntl.ioctl(f, 0x5401, b' ' * 64)`)).toBe('ENOTTY');
  expect(await program.try(`os.stat('n' * 256)`)).toBe('ENAMETOOLONG');
  expect(await program.try(`os.mkdir(b'\\xff' * 255)\nb'\\xff' * 255 in os.listdir(b'.')`)).toBe(
    true,
  );
});

test('an open file stays usable after another mount has renamed and removed it, past the time of grace', async () => {
  const { a, b } = await stage.directory();
  const data = noise(2, 100_000);
  for (const name of ['f', 'closed']) await fs.writeFile(join(a, name), data);
  const [file, witness] = [await fs.open(join(a, 'f'), 'r+'), python(a)];
  // A mount is not told of such a descriptor, so this shows when the servers have emptied their
  // trash.
  await witness.run(`closed = os.open('closed', os.O_PATH)`);
  await shell(b, 'mv f g; rm g; rm closed');
  await expect.poll(() => witness.try('os.fstat(closed).st_nlink')).toBe('ESTALE');
  await file.write('new', 0);
  await file.sync();
  expect((await file.stat()).nlink).toBe(0);
  expect(
    (await file.readFile()).equals(Buffer.concat([Buffer.from('new'), data.subarray(3)])),
  ).toBe(true);
  await file.close();
});

test('a working directory follows its renames elsewhere, and is empty once removed', async () => {
  const { a, b } = await stage.directory();
  await fs.mkdir(join(a, 'd'));
  const program = python(join(a, 'd'));
  await program.run(`write('before', '')`);
  await fs.chmod(join(b, 'd'), 0o700);
  expect(await program.run('os.getcwd()')).toBe(join(a, 'd'));
  await fs.rename(join(b, 'd'), join(b, 'e'));
  await program.run(`write('after', '')`);
  expect(await shell(b, 'ls e; rm -r e')).toBe('after\nbefore\n');
  expect(await program.try(`write('late', '')`)).toBe('ENOENT');
  expect(await program.run(`os.stat('.').st_nlink`)).toBe(0);
});

test('df shows the space of the cluster', async () => {
  const [shown, disk] = await Promise.all([
    fs.statfs(stage.a.directory),
    fs.statfs(stage.rig.local.directory),
  ]);
  expect(shown.blocks * shown.bsize).toBe(disk.blocks * disk.bsize);
  expect(shown.bavail).toBeGreaterThan(0);
  expect(shown.bavail).toBeLessThan(shown.blocks);
});

test('neither mount had anything to complain of', () => {
  expect(stage.a.log + stage.b.log).toBe('');
});
