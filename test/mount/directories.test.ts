import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { Device } from '../../client/mount/kernel/device.ts';
import { Inodes } from '../../client/mount/state/inodes.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { hashName } from '../../core/filesystem/placement.ts';
import { describeDirectories, reshard } from '../../core/protocol/placement-operations.ts';
import { Router } from '../../core/routing/router.ts';
import { parseClusterKey, peerKey } from '../../core/security/keys.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { mountHere } from './kernels/mount-here.ts';
import { python, Stage } from './mounts.ts';

const stage = new Stage();

const names = (count: number) => Array.from({ length: count }, (_, index) => `file${index}`);

function fill(path: string, list: string[]): Promise<void> {
  return forEachParallel(list, 64, (name) => stage.rig.client.writeFile(`${path}/${name}`, ''));
}

/** Splits every shard of the directory, as the operator would. */
async function split(path: string): Promise<void> {
  const { cluster, client, local } = stage.rig;
  const key = peerKey(
    parseClusterKey(await readFile(join(local.directory, 'cluster.key'), 'utf8')),
  );
  const pool = new ConnectionPool(systemEnvironment, key);
  const router = new Router(systemEnvironment, pool, cluster.tables, 240_000);
  const directory = (await client.stat(path)).id;
  const [described] = await router.call(describeDirectories, { directories: [directory] });
  for (const shard of described?.shards ?? [])
    await router.call(reshard, { directory, shard, action: 'split' });
  router.close();
  pool.close();
}

const READ_DIRECTORY = `
  libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p; libc.telldir.restype = ctypes.c_long
  d = ctypes.c_void_p(libc.opendir(b'.'))
  take = lambda count: [ctypes.string_at(entry + 19) for _ in range(count) for entry in [libc.readdir(d)] if entry]`;

test('a listing has each name once, through removals and splits, and seekdir returns to the same place', async () => {
  const { a, path } = await stage.directory();
  await fill(path, names(2500));
  const program = python(a);
  const first = (await program.run(`${READ_DIRECTORY}\ntake(700)`)) as string[];
  await program.run('place = libc.telldir(d)');
  await split(path);
  await forEachParallel(first.slice(2, 100), 64, (name) =>
    stage.rig.client.unlink(`${path}/${name}`),
  );
  await split(path);
  const rest = (await program.run('take(9999)')) as string[];
  expect([...first, ...rest].sort()).toEqual(['.', '..', ...names(2500)].sort());
  expect(await program.run('libc.seekdir(d, ctypes.c_long(place))\ntake(9999)')).toEqual(rest);
  expect(await program.run('libc.rewinddir(d)\nlen(take(9999))')).toBe(2502 - 98);
});

test('names with the same hash are all listed, from any place between them', async () => {
  const twins = ['buckeroo', 'plumless'];
  expect(new Set(twins.map((name) => hashName(Buffer.from(name)))).size).toBe(1);
  const { a, path } = await stage.directory();
  await fill(path, twins);
  const program = python(a);
  expect(await program.run(`${READ_DIRECTORY}\ntake(3)`)).toEqual(['.', '..', twins[0]]);
  await program.run(`place = libc.telldir(d); d = ctypes.c_void_p(libc.opendir(b'.'))`);
  expect(await program.run('libc.seekdir(d, ctypes.c_long(place))\ntake(9)')).toEqual([twins[1]]);
});

test('creates in a directory of many shards do not each ask all of them for its attributes', async () => {
  const { path } = await stage.directory();
  for (let round = 0; round < 6; round++) await split(path);
  const { directory, cluster } = await mountHere(stage, path);
  const program = python(directory);
  await program.run(`write('first', '')`);
  const spies = [vi.spyOn(cluster, 'call'), vi.spyOn(cluster, 'callLeased')];
  const startedAt = performance.now();
  expect(await program.run(`for i in range(200): write('f%d' % i, '')\nos.stat('.').st_size`)).toBe(
    201,
  );
  const seconds = (performance.now() - startedAt) / 1000;
  const asked = spies
    .flatMap((spy) => spy.mock.calls)
    .filter(([{ name }]) => name === 'statDirectory');
  // Each of the 64 shards at most about once a second, however many creates fit into that.
  expect(asked.length).toBeLessThanOrEqual(64 * (2 + Math.ceil(seconds * 1.1)));
});

test.for(['this kernel', 'one that cannot prune'])(
  '%s is made to forget the files beyond the limit, which stay usable',
  async (kernel) => {
    if (kernel !== 'this kernel') vi.spyOn(Device.prototype, 'prune').mockResolvedValue(false);
    const { path } = await stage.directory();
    await fill(path, names(300));
    const evicting = vi.spyOn(Inodes.prototype, 'evictBeyond');
    const { directory } = await mountHere(stage, path, { maxInodes: 50 });
    const program = python(directory);
    await program.run(`f = os.open('file0', os.O_RDWR)`);
    // Only names that have a timeout stay in the kernel's cache.
    expect(await program.run('len([os.stat(name) for name in os.listdir()])')).toBe(300);
    const rounds = evicting.mock.calls.length;
    await expect
      .poll(() => (evicting.mock.contexts.slice(rounds).at(-1) as Inodes | undefined)?.size)
      .toBeLessThanOrEqual(50);
    expect(
      await program.run(`os.write(f, b'kept'); os.close(f)\n[read('file0'), read('file1')]`),
    ).toEqual(['kept', '']);
  },
);

test('directories are forgotten too, and a working directory never', async () => {
  const { path } = await stage.directory();
  await forEachParallel(names(300), 64, (name) => stage.rig.client.mkdir(`${path}/${name}`));
  const evicting = vi.spyOn(Inodes.prototype, 'evictBeyond');
  const { directory } = await mountHere(stage, path, { maxInodes: 50 });
  const program = python(directory);
  await program.run(
    `os.chdir('file0')\n[os.stat('../' + name) for name in os.listdir('..')] and None`,
  );
  await expect
    .poll(() => (evicting.mock.contexts.at(-1) as Inodes | undefined)?.size)
    .toBeLessThanOrEqual(50);
  expect(await program.run('os.getcwd()')).toBe(join(directory, 'file0'));
});
