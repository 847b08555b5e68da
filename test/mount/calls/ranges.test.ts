import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { writeRuns } from '../../../client/files/writing.ts';
import { KiB, MiB } from '../../../core/limits.ts';
import { setQuota, volumeUsage } from '../../../core/protocol/volume-operations.ts';
import { fsck } from '../../../node/fsck/fsck.ts';
import { forEachSlot, readRows } from '../../../node/inspection/source.ts';
import { BLOB_ROW, INLINE_ROW, STAGED_ROW } from '../../../node/schema/rows.ts';
import { noise } from '../../client/noise.ts';
import { grantAt } from '../../simulation/cluster/direct.ts';
import { callsDuring } from '../calls.ts';
import { python, Stage } from '../mounts.ts';
import { shell } from '../programs.ts';

// `fallocate` and `copy_file_range`. The comparison with Linux has their many small cases.

const stage = new Stage({ mds: 1, osd: 2, cluster: { copies: 1 } });
const COPIED_MIB = Number(process.env.DIRPATH_COPIED_MIB ?? 64);
const [KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE] = [1, 2, 8, 16];

const fallocate = (mode: number, offset: number, length: number): string =>
  `checked(libc.fallocate(f, ${mode}, ctypes.c_long(${offset}), ctypes.c_long(${length})))`;

/** All of files' bytes that any server has. */
async function storedBytes(): Promise<number> {
  const { cluster } = stage.rig;
  let bytes = 0;
  await forEachSlot(cluster, async (at) => {
    const [kinds, sizeOf] =
      at.tier === 'osd'
        ? [[BLOB_ROW], (row: Buffer) => BLOB_ROW.decode(row).size]
        : [[INLINE_ROW, STAGED_ROW], (row: Buffer) => row.length];
    for (const { range } of kinds)
      for (const [, row] of await readRows(cluster, at, ...range)) bytes += sizeOf(row);
  });
  return bytes;
}

async function volume(limitBytes: number) {
  const { cluster, client } = stage.rig;
  const directory = await stage.directory();
  await cluster.call(setQuota, { directory: (await client.stat(directory.path)).id, limitBytes });
  const granted = await grantAt(stage.rig, directory.path);
  const used = async () => (await cluster.call(volumeUsage, { directory: granted }))?.usedBytes;
  return { ...directory, used };
}

const expectClean = async () =>
  expect(await fsck(stage.rig.cluster)).toMatchObject({ clean: true, problems: [] });

test('cp stores no new data, a quota counts both copies, and each outlasts changes to the other', async () => {
  const size = COPIED_MIB * MiB;
  const { a, b, used } = await volume(8 * size);
  const empty = await storedBytes();
  const local = await stage.scratch();
  await shell(local, 'head -c "$1" /dev/urandom > data; cp data "$2/first"', `${size}`, a);
  const before = await storedBytes();
  expect(before - empty).toBe(size);

  const calls = await callsDuring(stage, () => shell(a, 'mkdir d; cp first d/second'));
  expect([calls.of('readChunk'), calls.of('putChunk')], calls.text).toEqual([0, 0]);
  // One call to each OSD for each layout. That has 256 extents, and not all are whole chunks.
  expect(calls.of('putAliases'), calls.text).toBeLessThanOrEqual(2 * Math.ceil(COPIED_MIB / 512));
  expect(await storedBytes()).toBe(before);
  await expect.poll(used).toBe(2 * size);
  await expectClean();

  const scribble = 'dd if=/dev/urandom of="$1" bs=1M seek=3 count=9 conv=notrunc status=none';
  const expectWhole = (name: string) => shell(b, 'cmp "$1" "$2/data"', name, local);
  await shell(a, 'cp d/second third; cp first fourth');
  await shell(a, scribble, 'd/second');
  await shell(a, 'truncate -s 0 fourth; rm fourth');
  await expectWhole('first');
  await shell(a, scribble, 'first');
  await shell(a, 'rm first d/second');
  await expect.poll(storedBytes, { timeout: 60_000 }).toBe(before);
  await expectWhole('third');
  await expectClean();

  await shell(a, 'truncate -s 0 third');
  await expect.poll(storedBytes).toBe(empty);
  await expectClean();
});

test('a few shared bytes do not keep their chunk after its file has gone', async () => {
  const { a, b } = await stage.directory();
  const data = noise(3, 4 * MiB);
  const before = await storedBytes();
  await fs.writeFile(join(a, 'source'), data);
  await python(a).run(`
    f = os.open('source', os.O_RDWR); part = os.open('part', os.O_WRONLY | os.O_CREAT)
    os.copy_file_range(f, part, 1 << 20, 100, 0); os.ftruncate(f, 0)`);
  await expect.poll(storedBytes).toBe(before + MiB);
  expect((await fs.readFile(join(b, 'part'))).equals(data.subarray(100, 100 + MiB))).toBe(true);
});

test('a copy keeps holes, and has the bytes that are inline, staged, buffered or only mapped', async () => {
  const { a, b } = await stage.directory();
  await fs.writeFile(join(a, 'target'), noise(1, 9 * MiB));
  const program = python(a);
  await program.run(`
    f = os.open('source', os.O_RDWR | os.O_CREAT)
    os.pwrite(f, b'inline', 0); os.fsync(f)
    os.pwrite(f, os.urandom(3 << 20), 1 << 20); os.fsync(f)
    os.pwrite(f, b'staged', 2 << 20); os.ftruncate(f, 8 << 20); os.fsync(f)
    os.pwrite(f, b'buffered', 6 << 20)
    mapping = mmap.mmap(f, 8 << 20); mapping[7 << 20:(7 << 20) + 6] = b'mapped'
    target = os.open('target', os.O_RDWR); old = os.pread(target, 9 << 20, 0)`);
  expect(await program.run('os.copy_file_range(f, target, 1 << 40, 0, 0)')).toBe(8 * MiB);
  const isRight = `os.pread(target, 1 << 30, 0) == mapping[:] + old[8 << 20:]`;
  expect(await program.run(isRight)).toBe(true);
  expect(await program.run('os.lseek(target, 4096, os.SEEK_DATA)')).toBe(MiB);
  await shell(b, `cmp -n ${8 * MiB} source target; grep -c mapped target`);
  await expectClean();
});

test('a copy that the quota has no room for fails, and leaves its source alone', async () => {
  const { a, b, used } = await volume(12 * MiB);
  const data = noise(2, 8 * MiB);
  await fs.writeFile(join(a, 'first'), data);
  await expect.poll(used).toBe(8 * MiB);
  await expect(shell(a, 'cp first second')).rejects.toThrow('Disk quota exceeded');
  expect((await fs.readFile(join(b, 'first'))).equals(data)).toBe(true);
  expect((await fs.stat(join(b, 'second'))).size).toBe(0);
  await expectClean();
});

test('posix_fallocate works on any writable descriptor, in one call that stores nothing', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  for (const flags of ['os.O_WRONLY', 'os.O_RDWR | os.O_APPEND']) {
    await program.run(`f = os.open('f', ${flags} | os.O_CREAT | os.O_TRUNC)`);
    await program.run(`os.write(f, b'x' * 8192); os.fsync(f)`);
    const calls = await callsDuring(stage, () => program.run('os.posix_fallocate(f, 0, 4 << 20)'));
    expect([calls.of('changeSpace'), calls.of('putChunk')], calls.text).toEqual([1, 0]);
    expect(await fs.stat(join(b, 'f'))).toMatchObject({ size: 4 * MiB, blocks: 16 });
  }
});

test('fallocate never shortens what another mount has appended', async () => {
  const { a, b } = await stage.directory();
  const program = python(a);
  await program.run(`f = os.open('f', os.O_RDWR | os.O_CREAT)`);
  await fs.appendFile(join(b, 'f'), 'x'.repeat(100 * KiB));
  await program.run(fallocate(0, 0, 50 * KiB));
  expect(await fs.readFile(join(a, 'f'), 'latin1')).toBe('x'.repeat(100 * KiB));
});

test('fallocate refuses what would not fit, and a hole makes room in a full volume', async () => {
  const { a, used } = await volume(8 * MiB);
  await fs.writeFile(join(a, 'f'), noise(4, 8 * MiB));
  await expect.poll(used).toBe(8 * MiB);
  const program = python(a);
  await program.run(`f = os.open('f', os.O_RDWR)`);
  for (const mode of [0, KEEP_SIZE, ZERO_RANGE])
    expect(await program.try(fallocate(mode, 8 * MiB, MiB))).toBe('EDQUOT');
  expect(await program.try(fallocate(0, 0, 8 * MiB))).toBe(0);
  expect(await program.try(fallocate(0, 0, 2 ** 49))).toBe('ENOSPC');
  expect(await program.try(fallocate(0, 2 ** 50, 1))).toBe('EFBIG');
  expect(await program.try(fallocate(COLLAPSE_RANGE, 0, MiB))).toBe('ENOTSUP');
  await program.run(fallocate(PUNCH_HOLE | KEEP_SIZE, 2 * MiB, 2 ** 60));
  await expect.poll(used).toBe(2 * MiB);
  await expect.poll(() => program.try(fallocate(KEEP_SIZE, 8 * MiB, MiB))).toBe(0);
  expect(await program.run('[os.fstat(f).st_size, os.lseek(f, 0, os.SEEK_HOLE)]')).toEqual([
    8 * MiB,
    2 * MiB,
  ]);
});

test('a hole and a copy can each cover more extents than one commit changes', async () => {
  const { a, b, path } = await stage.directory();
  const program = python(a);
  await program.run(`f = os.open('f', os.O_RDWR | os.O_CREAT)`);
  const runs = Array.from({ length: 34_000 }, (_, index) => ({
    offset: 20_000 + 2 * index,
    buffers: [Buffer.from('x')],
  }));
  const file = await grantAt(stage.rig, `${path}/f`);
  await writeRuns(stage.rig.cluster, file, runs);
  expect(await program.run('os.fstat(f).st_size')).toBe(87_999);
  await program.run(fallocate(PUNCH_HOLE | KEEP_SIZE, 0, MiB));
  expect(await fs.stat(join(b, 'f'))).toMatchObject({ size: 87_999, blocks: 0 });
  await fs.writeFile(join(a, 'source'), noise(5, MiB));
  await writeRuns(stage.rig.cluster, file, runs);
  await program.run(`os.copy_file_range(os.open('source', 0), f, 1 << 20, 0, 0)`);
  await shell(b, 'cmp source f');
  await expectClean();
});

test('both clear the setuid bit, unless root calls them', async () => {
  const { a, b } = await stage.directory();
  await fs.writeFile(join(a, 'source'), noise(6, MiB));
  const [root, user] = [python(a), python(a)];
  await user.run('become(1000, 1000)');
  const copy = `os.copy_file_range(os.open('source', 0), f, 1 << 20)`;
  const modes = [];
  for (const program of [root, user])
    for (const call of [fallocate(0, 0, 10), copy]) {
      await shell(a, 'touch f; chmod 4777 f');
      await program.run(`f = os.open('f', os.O_WRONLY); ${call}`);
      modes.push((await fs.stat(join(b, 'f'))).mode & 0o7777);
    }
  expect(modes).toEqual([0o4777, 0o4777, 0o777, 0o777]);
});
