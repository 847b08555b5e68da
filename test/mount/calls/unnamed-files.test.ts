import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../../core/limits.ts';
import { setQuota } from '../../../core/protocol/volume-operations.ts';
import { python, Stage } from '../mounts.ts';
import { type Python, shell } from '../programs.ts';

const stage = new Stage();

const link = (program: Python, path: string, descriptor = 'f') =>
  program.try(
    `checked(libc.linkat(-100, b'/proc/self/fd/%d' % ${descriptor}, -100, b'${path}', 0x400))`,
  );

test.for([5, 3_000_000])(
  'a file of %i bytes is in no listing, and whole once it is linked',
  async (size) => {
    const { a, b } = await stage.directory();
    await shell(a, 'mkdir made elsewhere; chown :50 made; chmod 2777 made; touch elsewhere/taken');
    const changed = () => shell(b, 'stat -c %y made; ls -A made');
    const before = await changed();
    const program = python(a);
    await program.run(`
    become(1000, 1000); os.umask(0o027)
    f = os.open('made', os.O_TMPFILE | os.O_RDWR, 0o666)
    s = os.fstat(f)
    os.write(f, b'x' * ${size})`);
    expect(await program.run('[s.st_nlink, s.st_uid, s.st_gid, s.st_mode]')).toEqual([
      0, 1000, 50, 0o100640,
    ]);
    expect(await changed()).toBe(before);
    expect(await link(program, 'elsewhere/f')).toBe('EACCES');
    expect(await link(program, 'made')).toBe('EEXIST');
    expect(await link(program, 'f')).toBe(0);
    expect((await fs.readFile(join(b, 'f'))).equals(Buffer.alloc(size, 'x'))).toBe(true);
    expect(await link(program, 'made/g')).toBe(0);
    expect(await program.run('os.fstat(f).st_nlink')).toBe(2);
    expect(await shell(b, 'stat -c "%h %u" f made/g')).toBe('2 1000\n2 1000\n');
  },
);

test('a file cannot be linked with O_EXCL, or after it has lost its names on either mount', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  await program.run(`f = os.open('.', os.O_TMPFILE | os.O_WRONLY | os.O_EXCL)`);
  expect(await link(program, 'f')).toBe('ENOENT');
  for (const remover of [a, b]) {
    await program.run(`f = os.open('.', os.O_TMPFILE | os.O_RDWR); os.write(f, b'kept')`);
    expect(await link(program, 'f')).toBe(0);
    await program.run(`g = os.open('g', os.O_CREAT | os.O_RDWR)`);
    await shell(remover, 'rm f g');
    expect([await link(program, 'f'), await link(program, 'g', 'g')]).toEqual(['ENOENT', 'ENOENT']);
    expect(await program.run('os.pread(f, 9, 0)')).toBe('kept');
  }
  expect(await fs.readdir(b)).toEqual([]);
});

test('it counts against its quota, stays in its volume, and gets no name if writes were lost', async () => {
  const { a, path } = await stage.directory();
  const { cluster, client } = stage.rig;
  await fs.mkdir(join(a, 'volume'));
  const directory = (await client.stat(`${path}/volume`)).id;
  await cluster.call(setQuota, { directory, limitBytes: MiB });
  const program = python(a);
  await program.run(`
    f, g = [os.open('volume', os.O_TMPFILE | os.O_RDWR) for _ in range(2)]
    os.write(f, b'x' * 700000); os.fsync(f); os.write(g, b'x' * 700000)`);
  expect(await link(program, 'volume/g', 'g')).toBe('EDQUOT');
  await program.try('os.close(os.dup(g))');
  expect(await link(program, 'volume/g', 'g')).toBe('EDQUOT');
  expect(await link(program, 'f')).toBe('EXDEV');
  expect(await link(program, 'volume/f')).toBe(0);
  expect(await shell(a, 'ls volume')).toBe('f\n');
  await stage.rig.local.run('fsck');
});

test('with a key that is tied to a user, the servers check the directory and set the owner', async () => {
  const { a, path } = await stage.directory();
  await shell(a, 'mkdir closed');
  const connection = await stage.connectionWith({
    root: (await stage.rig.client.stat(path)).id,
    user: { uid: 1000, gid: 50 },
  });
  const mount = await stage.mount({ connection });
  const program = python(mount.directory);
  expect(await program.try(`os.open('closed', os.O_TMPFILE | os.O_RDWR)`)).toBe('EACCES');
  await program.run(`f = os.open('.', os.O_TMPFILE | os.O_WRONLY, 0o400); os.write(f, b'own')`);
  expect([await link(program, 'closed/f'), await link(program, 'f')]).toEqual(['EACCES', 0]);
  expect(await shell(a, `stat -c '%u %g %a' f; cat f`)).toBe('1000 50 400\nown');
});

test('a change of owner clears the setuid bit, also of a file that looks like a copy of overlayfs', async () => {
  const program = python((await stage.directory()).a);
  const modes = await program.run(`
    files = [os.open('.', os.O_TMPFILE | os.O_RDWR), os.open('#1f', os.O_CREAT | os.O_RDWR)]
    for f in files: os.fchmod(f, 0o6755); os.fchown(f, 7, 7)
    [os.fstat(f).st_mode for f in files]`);
  expect(modes).toEqual([0o100755, 0o100755]);
});
