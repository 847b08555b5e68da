import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../core/limits.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { until } from '../failure/rig.ts';
import { desktop, USER } from './kernels/desktop.ts';
import { isMounted, needs, python, Stage } from './mounts.ts';
import { findProgram, shell } from './programs.ts';

const stage = new Stage();

test('a signal stores what is buffered and mapped, unmounts although files are open, and exits with 0', async () => {
  const { b, path } = await stage.directory();
  const mount = await stage.mount({}, await stage.mountPoint('with space'));
  await python(mount.path(path)).run(`
    write('mapped', '......'); m = mmap.mmap(os.open('mapped', os.O_RDWR), 6); m[:] = b'mapped'
    os.write(os.open('buffered', os.O_CREAT | os.O_WRONLY), b'buffered ')`);
  expect(await mount.stop()).toBe(0);
  expect(isMounted(mount.directory)).toBe(false);
  expect(await shell(b, 'cat buffered mapped')).toBe('buffered mapped');
  expect(mount.log).toBe('');
});

test('it exits with 0 when it is unmounted, and leaves alone a later mount in its place', async () => {
  const first = await stage.mount();
  const user = python(first.directory);
  await user.run('0');
  await shell('/', 'umount -l "$1"', first.directory);
  const second = await stage.mount({}, first.directory);
  expect(await first.stop()).toBe(0);
  await shell('/', 'ls "$1"; umount "$1"', second.directory);
  expect(await second.exitCode).toBe(0);
});

test('--detach returns once it is mounted, and its process ends with the mount', async () => {
  const [{ a, path }, point] = [await stage.directory(), await stage.mountPoint()];
  await fs.writeFile(join(a, 'f'), 'text');
  expect(await stage.rig.local.attempt('mount', point, '--detach', '--path', path)).toEqual({
    code: 0,
    stdout: '',
    stderr: '',
  });
  expect(await fs.readFile(join(point, 'f'), 'utf8')).toBe('text');
  expect((await fs.stat(point)).ino).toBe((await fs.stat(a)).ino);
  const isServed = async () => {
    const read = (pid: string) => fs.readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '');
    return (await Promise.all((await fs.readdir('/proc')).map(read))).some((line) =>
      line.includes(point),
    );
  };
  expect(await isServed()).toBe(true);
  await shell('/', 'umount "$1"', point);
  await expect.poll(isServed).toBe(false);
});

test('a mistake is named in one line, with or without --detach', async () => {
  const { local } = stage.rig;
  const [point, dead] = [await stage.mountPoint(), await stage.mount()];
  dead.process.kill('SIGKILL');
  await dead.exitCode;
  const mistakes = [
    [[join(point, 'missing')], `cannot mount on ${point}/missing: no such file or directory`],
    [[local.connectionFile], `cannot mount on ${local.connectionFile}: not a directory`],
    [
      [dead.directory],
      `cannot mount on ${dead.directory}: a dead mount is there; remove it with \`umount -l\``,
    ],
    [[point, '--path', '/missing', '--detach'], 'cannot mount /missing: no such file or directory'],
  ] as const;
  for (const [args, message] of mistakes)
    expect(await local.attempt('mount', ...args)).toEqual({
      code: 1,
      stdout: '',
      stderr: `dirpath: ${message}\n`,
    });
  await expect(stage.mount({ env: { PATH: point } })).rejects.toThrow('install the fuse3 package');
});

test.for([
  ['fusermount3', ['fusermount3']],
  ['busybox', ['mount', 'umount']],
] as const)('it mounts and unmounts with only %s', async ([program, names], context) => {
  needs(context, program);
  const [{ b, path }, programs] = [await stage.directory(), await stage.scratch()];
  for (const name of names) await fs.symlink(findProgram(program) as string, join(programs, name));
  const mount = await stage.mount({ env: { PATH: programs } });
  await fs.writeFile(mount.path(path, 'f'), 'text');
  expect(await fs.readFile(join(b, 'f'), 'utf8')).toBe('text');
  expect([await mount.stop(), isMounted(mount.directory), mount.log]).toEqual([0, false, '']);
});

test('a user mounts through fusermount3, reads, writes and unmounts, by hand or by a signal', async (context) => {
  needs(context, 'fusermount3');
  const { b, path } = await stage.directory();
  await shell(b, 'echo open > open; chmod 644 open; echo secret > secret; chmod 600 secret');
  const { run, mounts } = await desktop(stage);
  const mount = `node /mnt/dirpath/cli/main.ts --connect connection.json mount shared --path ${path}`;

  expect(await run(`${mount} --detach`)).toBe('');
  expect(await mounts()).toEqual([
    expect.stringMatching(`fuse.dirpath rw,nosuid,nodev,.*user_id=${USER},.*default_permissions`),
  ]);
  expect(await run('cd shared; cat open; mkdir d; seq 400000 > d/f; sync d/f')).toBe('open\n');
  expect(await shell(b, 'seq 400000 | cmp - d/f; stat -c %u:%g d d/f')).toBe(
    `${USER}:${USER}\n`.repeat(2),
  );
  await expect(run('cat shared/secret')).rejects.toThrow('Permission denied');
  await expect(run('cat shared/open', USER + 1)).rejects.toThrow('Permission denied');
  await run('fusermount3 -u shared');
  expect(await mounts()).toEqual([]);

  const running = run(`${mount} & echo $! > pid; wait $!`);
  await Promise.race([running, until('it is mounted', async () => (await mounts()).length > 0)]);
  await run(
    'exec 3> shared/last; echo stored >&3; kill $(< pid); tail --pid=$(< pid) -s 0.05 -f /dev/null',
  );
  expect(await running).toBe('');
  expect(await mounts()).toEqual([]);
  expect(await shell(b, 'cat last')).toBe('stored\n');

  await expect(run(`${mount} --allow-other`)).rejects.toThrow(
    /^exit 1: dirpath: .*user_allow_other.*\n$/,
  );
  expect(await run('ls -A')).toBe('connection.json\npid\nshared\n');
});

test.for(['flag', 'key'])(
  'a read-only %s refuses changes, and other users need --allow-other',
  async (how) => {
    const { a, path } = await stage.directory();
    await fs.writeFile(join(a, 'f'), 'text');
    const connection = how === 'key' ? await stage.connectionWith({ readOnly: true }) : undefined;
    const mount = await stage.mount({ connection, flags: connection ? [] : ['--read-only'] });
    const program = python(mount.path(path));
    expect(
      await program.run(`fcntl.flock(os.open('f', os.O_RDONLY), fcntl.LOCK_SH)\nread('f')`),
    ).toBe('text');
    for (const change of [`write('f', '')`, `os.mkdir('d')`, `os.unlink('f')`])
      expect(await program.try(change)).toBe('EROFS');
    expect(await program.try(`become(1000, 1000)\nread('f')`)).toBe('EACCES');
    await mount.stop();
  },
);

test('with a key that is tied to a user, even root has only that user’s rights', async () => {
  const { a, path } = await stage.directory();
  await shell(a, 'echo open > open; echo secret > secret; chmod 644 open; chmod 600 secret');
  const root = (await stage.rig.client.stat(path)).id;
  const mount = await stage.mount({
    connection: await stage.connectionWith({ root, user: { uid: 1000, gid: 50 } }),
  });
  const program = python(mount.directory);
  expect(await program.run(`read('open')`)).toBe('open\n');
  for (const call of [`read('secret')`, `write('open', '', 'a')`, `os.truncate('open', 0)`])
    expect(await program.try(call)).toBe('EACCES');
  await program.run(
    `write('own', 'one'); write('own', ' two', 'a'); os.truncate('own', 6); os.chmod('own', 0o400)`,
  );
  expect(await shell(a, `stat -c '%u %g %a' own; cat own`)).toBe('1000 50 400\none tw');
  await mount.stop();
});

test('lost write-back fails the next fsync or close of that file, and of no other', async () => {
  const { a, path } = await stage.directory();
  const { cluster, client } = stage.rig;
  await fs.mkdir(join(a, 'volume'));
  await cluster.call(setQuota, {
    directory: (await client.stat(`${path}/volume`)).id,
    limitBytes: MiB,
  });
  const program = python(a);
  await program.run(
    `synced, closed, small = [os.open('volume/' + name, os.O_CREAT | os.O_RDWR) for name in 'abc']`,
  );
  await program.run(
    `for f in (synced, closed): os.write(f, b'x' * 1000000); os.write(f, b'x' * 500000)`,
  );
  await program.run(`os.write(small, b'fits')`);
  await until(
    'both were lost',
    () => stage.a.log.match(/were lost: the volume is over its quota/g)?.length === 2,
  );
  await program.run('os.fsync(small); os.close(small)');
  expect(await program.try('os.fsync(synced)')).toBe('EDQUOT');
  expect(await program.run('[os.pread(synced, 9, 0), os.fsync(synced), os.close(synced)]')).toEqual(
    ['', null, null],
  );
  expect(await program.try('os.close(os.dup(closed))')).toBe('EDQUOT');
  expect(await program.try('os.close(closed)')).toBe('EDQUOT');
  await program.run(`write('volume/b', 'fits')`);

  const mount = await stage.mount({ flags: ['--path', `${path}/volume`] });
  expect(await fs.statfs(mount.directory)).toMatchObject({ bsize: 4096, blocks: 256 });
  await python(mount.directory).run(`os.write(os.open('a', os.O_WRONLY), b'x' * 2000000)`);
  expect(await mount.stop()).toBe(1);
  expect(mount.log).toContain('unmounted, but buffered writes could not be stored');
});
