import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { beforeEach, describe, expect, test } from 'vitest';
import { CONSISTENCY_LEVELS } from '../../core/cluster/table.ts';
import { python, Stage } from './mounts.ts';

// The mounts run throughout, so each level is also a test of changing it under them.
const stage = new Stage();

async function twoPrograms() {
  const { a, b } = await stage.directory();
  return [python(a), python(b)] as const;
}

const ROUNDS = [1, 2, 3, 4, 5];

/**
 * What a program sees of the names and attributes here. Looking twice leaves all of it in the
 * kernel's caches.
 */
const LOOK = `
  look = lambda name: os.path.lexists(name) and '%o %d %d' % (lambda s: (s.st_mode, s.st_nlink, s.st_size))(os.lstat(name))
  [[sorted(os.listdir()), [look(name) for name in ['f', 'g', 'd', 'd/f', 'e', 'e/f']]] for _ in range(2)][1]`;
const CHANGES = [
  `write('f', 'one')`,
  `os.chmod('f', 0o600)`,
  `os.truncate('f', 9)`,
  `os.rename('f', 'g')`,
  `os.link('g', 'f')`,
  `os.unlink('g')`,
  `os.mkdir('d')`,
  `os.rename('f', 'd/f')`,
  `os.chmod('d', 0o700)`,
  `os.rename('d', 'e')`,
  `os.unlink('e/f')`,
  `os.rmdir('e')`,
];

describe.for(CONSISTENCY_LEVELS)('%s', (consistency) => {
  beforeEach(() => stage.setLevel(consistency));
  const rank = CONSISTENCY_LEVELS.indexOf(consistency);

  test(`a change to a name or its attributes shows on the other mount ${rank ? 'at once' : 'in the end'}`, async () => {
    const [writer, reader] = await twoPrograms();
    await reader.run(LOOK);
    for (const change of CHANGES) {
      await writer.run(change);
      const seen = await reader.run(LOOK);
      const expected = await writer.run(LOOK);
      if (rank > 0) expect(seen, change).toEqual(expected);
      else await expect.poll(() => reader.run(LOOK)).toEqual(expected);
    }
  });

  test('records appended from both mounts are all there, whole and in their order', async () => {
    const programs = await twoPrograms();
    await programs[0].run(`write('log', '')`);
    const record = (who: number, index: number) => `${who} ${index} ${'.'.repeat(index * 97)}`;
    await Promise.all(
      programs.map((program, who) =>
        program.run(`
          f = os.open('log', os.O_WRONLY | os.O_APPEND)
          for i in range(60): os.write(f, b'${who} %d %s\\n' % (i, b'.' * i * 97)); i % 7 or os.fsync(f)
          os.close(f)`),
      ),
    );
    const lines = async () => ((await programs[0].run(`read('log')`)) as string).split('\n');
    if (rank === 0) await expect.poll(lines).toHaveLength(121);
    const all = await lines();
    expect(all).toHaveLength(121);
    for (const who of [0, 1])
      expect(all.filter((line) => line.startsWith(`${who} `))).toEqual(
        Array.from({ length: 60 }, (_, i) => record(who, i)),
      );
  });

  test('taking a lock shows what was written under it, also in a mapping', async () => {
    const [writer, reader] = await twoPrograms();
    await writer.run(`write('f', '0' * 9000); f = os.open('f', os.O_RDWR)`);
    await reader.run(`f = os.open('f', os.O_RDWR); m = mmap.mmap(f, 9000); m[5000]`);
    for (const round of ROUNDS) {
      await writer.run(
        `fcntl.lockf(f, fcntl.LOCK_EX); os.pwrite(f, b'${round}' * ${9000 + round}, 0); fcntl.lockf(f, fcntl.LOCK_UN)`,
      );
      const seen = await reader.run(`
        fcntl.lockf(f, fcntl.LOCK_SH); seen = [m[5000:5001], os.pread(f, 99, 9000)]; fcntl.lockf(f, fcntl.LOCK_UN)
        seen`);
      expect(seen).toEqual([`${round}`, `${round}`.repeat(round)]);
    }
  });

  if (rank === 0) {
    test('a writer does not wait for a mount that has stopped, whose cache then expires', async () => {
      const [writer, reader] = await twoPrograms();
      await writer.run(`write('f', 'old')`);
      expect(await reader.run(`read('f')`)).toBe('old');
      await stage.rig.paused([stage.b.process.pid as number], () =>
        writer.run(`write('f', 'new')`),
      );
      await expect.poll(() => reader.run(`read('f')`)).toBe('new');
    });
    return;
  }

  test('an open sees what was closed before, even with the same size and time', async () => {
    const [writer, reader] = await twoPrograms();
    for (const round of ROUNDS) {
      await writer.run(
        `write('f', '${round}' * 20000, '${round > 1 ? 'r+' : 'w'}'); os.utime('f', (1, 1))`,
      );
      expect(await reader.run(`[set(read('f')) == {'${round}'} for _ in range(2)]`)).toEqual([
        true,
        true,
      ]);
    }
  });

  test('a mount that was stopped during a change does not show the old state afterwards', async () => {
    const [writer, reader] = await twoPrograms();
    await writer.run(`write('f', 'old'); write('g', '')`);
    await reader.run(`read('f')\n${LOOK}`);
    await stage.rig.paused([stage.b.process.pid as number], () =>
      writer.run(`write('f', 'newer'); os.unlink('g')`),
    );
    expect(await reader.run(`[read('f'), os.path.exists('g')]`)).toEqual(['newer', false]);
  });

  if (rank === 1) {
    test('writes are buffered, and stored without a close', async () => {
      const [writer, reader] = await twoPrograms();
      await writer.run(`f = os.open('f', os.O_CREAT | os.O_WRONLY); os.write(f, b'one ')`);
      await stage.whilePaused('mds', () => writer.run(`os.write(f, b'two')`));
      await expect.poll(() => reader.run(`read('f')`)).toBe('one two');
    });

    test('both mounts can create the same names at once, and O_EXCL lets one win', async () => {
      const programs = await twoPrograms();
      const race = (flags: string, prefix: string) =>
        Promise.all(
          programs.map((program) =>
            program.run(`[libc.open(b'${prefix}%d' % i, ${flags}, 0o644) >= 0 for i in range(40)]`),
          ),
        );
      expect((await race('os.O_CREAT | os.O_WRONLY | os.O_TRUNC', 'shared')).flat()).toEqual(
        Array(80).fill(true),
      );
      const [first, second] = (await race('os.O_CREAT | os.O_EXCL', 'sole')) as boolean[][];
      expect(first).toEqual(second?.map((won) => !won));
    });

    test('a name that this mount has just renamed can be removed by the other', async () => {
      const { a, b } = await stage.directory();
      for (const round of ROUNDS) {
        await fs.writeFile(join(a, `old${round}`), '');
        await fs.stat(join(a, `old${round}`));
        await fs.rename(join(a, `old${round}`), join(a, `new${round}`));
        await fs.unlink(join(b, `new${round}`));
        await expect(fs.stat(join(a, `new${round}`))).rejects.toMatchObject({ code: 'ENOENT' });
      }
    });
    return;
  }

  test('of two writes to the same place, the later wins, whichever is closed last', async () => {
    const programs = await twoPrograms();
    for (const program of programs) await program.run(`f = os.open('f', os.O_CREAT | os.O_RDWR)`);
    for (const round of [0, ...ROUNDS])
      await programs[round % 2]?.run(`os.pwrite(f, b'${round}' * ${9 - round}, 0)`);
    await programs[1].run('os.close(f)');
    await programs[0].run('os.close(f)');
    expect(await programs[0].run(`read('f')`)).toBe('555543210');
  });

  if (rank === 2) return;

  test('a read of an open file sees every write that has returned', async () => {
    const [writer, reader] = await twoPrograms();
    await writer.run(`f = os.open('f', os.O_CREAT | os.O_WRONLY)`);
    await reader.run(`f = os.open('f', os.O_RDONLY)`);
    for (const [round, size] of [5, 5, 30_000, 30_000, 30_001].entries()) {
      await writer.run(`os.pwrite(f, b'${round}' * ${size}, 0)`);
      const seen = await reader.run(
        `[os.pread(f, 99999, 0) == b'${round}' * ${size} for _ in range(3)] + [os.fstat(f).st_size]`,
      );
      expect(seen).toEqual([true, true, true, size]);
    }
  });
});

test('files that were open before a change to strict get its promise too', async () => {
  await stage.setLevel('close-to-open');
  const [writer, reader] = await twoPrograms();
  await writer.run(`write('f', '0'); f = os.open('f', os.O_WRONLY)`);
  await reader.run(`f = os.open('f', os.O_RDONLY); os.pread(f, 9, 0)`);
  await writer.run(`os.pwrite(f, b'b', 0)`);
  await stage.setLevel('strict');
  expect(await reader.run('os.pread(f, 9, 0)')).toBe('b');
  for (const round of ROUNDS) {
    await writer.run(`os.pwrite(f, b'${round}', 0); os.utime(f, (1, 1))`);
    expect(await reader.run('os.pread(f, 9, 0)')).toBe(`${round}`);
  }
});
