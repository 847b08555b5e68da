import { beforeEach, describe, expect, test } from 'vitest';
import { CONSISTENCY_LEVELS } from '../../../core/cluster/table.ts';
import { python, Stage } from '../mounts.ts';
import type { Python } from '../programs.ts';

// The kernel answers `splice`, `sendfile`, small range copies and mappings from its own pages and its
// own idea of the size, without asking the mount as it does for `read`. So each way of reading gets
// a file of its own, where no other way can have set the kernel right for it.

const stage = new Stage();

const WAYS = {
  read: 'os.pread(f, 1 << 22, 0)',
  direct: 'os.pread(direct, 1 << 22, 0)',
  sendfile: 'through(lambda out, at: os.sendfile(out, f, at, 1 << 20))',
  smallCopies: 'through(lambda out, at: os.copy_file_range(f, out, 1 << 19, at))',
  oneCopy: 'through(lambda out, at: os.copy_file_range(f, out, 1 << 30, at))',
  // Through a system call, since touching a page past the kernel's size would kill the process.
  mapping: 'from_memory(address, len(model))',
  sparse: 'by_seeking()',
};

// Leading spaces are dropped from a program, so blocks have tabs.
const HELPERS = `
  libc.mmap.restype = ctypes.c_void_p
  mapped = lambda f, how: libc.mmap(None, ctypes.c_long(4 << 20), how, 1, f, ctypes.c_long(0))
  def through(copy):
  \tout = os.open('out', os.O_RDWR | os.O_CREAT | os.O_TRUNC); at = 0
  \twhile more := copy(out, at): at += more
  \tdata = os.pread(out, 1 << 22, 0); os.close(out)
  \treturn data
  def by_seeking():
  \tparts = []; end = 0
  \twhile (start := libc.lseek(f, ctypes.c_long(end), os.SEEK_DATA)) >= 0:
  \t\tend = os.lseek(f, start, os.SEEK_HOLE); parts.append((start, end))
  \tdata = bytearray(os.lseek(f, 0, os.SEEK_END))
  \tfor start, end in parts: data[start:end] = os.pread(f, end - start, start)
  \treturn data
  memory = os.memfd_create('')
  def from_memory(address, length):
  \treturn os.pread(memory, max(0, libc.pwrite(memory, ctypes.c_void_p(address), length, ctypes.c_long(0))), 0)
  model = bytearray(b'0' * 1100000)
  def cut(size): model.extend(bytes(max(0, size - len(model)))); del model[size:]
  def put(at, data): cut(max(at, len(model))); model[at:at + len(data)] = data
  None`;

/** Each is a call on the descriptor `w`, and what it does to the contents. */
const CHANGES: Record<string, [call: string, effect: string]> = {
  overwrite: [`os.pwrite(w, b'1' * 5000, 3000)`, `put(3000, b'1' * 5000)`],
  append: [
    `a = os.open('f', os.O_WRONLY | os.O_APPEND); os.write(a, b'2' * 9000); os.close(a)`,
    `put(len(model), b'2' * 9000)`,
  ],
  shorten: ['os.ftruncate(w, 1050000)', 'cut(1050000)'],
  'lengthen by less': ['os.ftruncate(w, 1060000)', 'cut(1060000)'],
  lengthen: ['os.ftruncate(w, 1400000)', 'cut(1400000)'],
  'write into a hole': [`os.pwrite(w, b'3' * 10, 1300000)`, `put(1300000, b'3' * 10)`],
  punch: [
    'checked(libc.fallocate(w, 3, ctypes.c_long(100), ctypes.c_long(70000)))',
    'put(100, bytes(70000))',
  ],
  'mapped write': [`ctypes.memset(mapped(w, 3) + 1200000, 52, 10)`, `put(1200000, b'4' * 10)`],
};

interface Pair {
  writer: Python;
  reader: Python;
  isRight(): Promise<unknown>;
}

/** Makes each change, for each way at once. `see` takes the step after which it must show. */
async function compareAll(
  where: 'a' | 'b',
  flags: string,
  see: (pair: Pair) => Promise<unknown>,
): Promise<void> {
  const wrong: string[] = [];
  const compare = async ([way, read]: [string, string]): Promise<void> => {
    const directory = await stage.directory();
    const [writer, reader] = [python(directory.a), python(directory[where])];
    await writer.run(`write('f', '0' * 1100000); w = os.open('f', os.O_RDWR)`);
    await expect.poll(() => reader.try(`os.stat('f').st_size`)).toBe(1_100_000);
    await Promise.all([writer.run(HELPERS), reader.run(HELPERS)]);
    await reader.run(`
      f = os.open('f', ${flags}); address = mapped(f, 1)
      direct = os.open('f', os.O_RDONLY | os.O_DIRECT)`);
    const isRight = () => reader.run(`${read} == model`);
    expect(await isRight()).toBe(true);
    for (const [name, [call, effect]] of Object.entries(CHANGES)) {
      await Promise.all([writer.run(call), reader.run(effect)]);
      if (!(await see({ writer, reader, isRight }))) wrong.push(`${way} after ${name}`);
    }
  };
  await Promise.all(Object.entries(WAYS).map(compare));
  expect(wrong).toEqual([]);
}

describe.for(CONSISTENCY_LEVELS)('%s', (level) => {
  beforeEach(() => stage.setLevel(level));

  test('on the mount that made a change, every way of reading shows it at once', () =>
    compareAll('a', 'os.O_RDONLY', ({ isRight }) => isRight()));

  test('on another mount, every way shows it after a lock', () =>
    compareAll('b', 'os.O_RDWR', async ({ writer, reader, isRight }) => {
      await writer.run('os.fsync(w)');
      await reader.run('fcntl.flock(f, fcntl.LOCK_SH)');
      return isRight().finally(() => reader.run('fcntl.flock(f, fcntl.LOCK_UN)'));
    }));

  if (level === 'timeout') return;

  test('on another mount, every way shows it after an open', () =>
    compareAll('b', 'os.O_RDONLY', async ({ writer, reader, isRight }) => {
      await writer.run('os.fsync(w)');
      await reader.run(`f = os.open('f', os.O_RDONLY)`);
      return isRight();
    }));
});

test('on another mount, every way comes to show a change to a file that merely stays open', async () => {
  await stage.setLevel('timeout');
  await compareAll('b', 'os.O_RDONLY', async ({ writer, isRight }) => {
    await writer.run('os.fsync(w)');
    await expect.poll(isRight).toBe(true);
    return true;
  });
});

describe('a lock that tells the kernel of a greater size', () => {
  beforeEach(() => stage.setLevel('close-to-open'));
  const MAP = `${HELPERS}\nf = os.open('f', os.O_RDWR | os.O_CREAT); address = mapped(f, 3)`;

  test.for(['os.posix_fallocate(f, 0, 100)', `os.write(f, b'.' * 100)`])(
    'keeps a mapped write to the last byte, after %s',
    async (growth) => {
      const { a, b } = await stage.directory();
      await python(b).run(`write('f', '')`);
      await python(a).run(`${MAP}
        ${growth}; ctypes.memset(address + 99, ord('x'), 1)
        fcntl.flock(f, fcntl.LOCK_EX); os.fsync(f)`);
      expect(await python(b).run(`read('f')[99:]`)).toBe('x');
    },
  );

  test("keeps another mount's append from a page that was changed here before", async () => {
    const { a, b } = await stage.directory();
    const [here, there] = [python(a), python(b)];
    await there.run(`write('f', 'old')`);
    // No lease is left after that, so the append recalls nothing.
    await here.run(`${MAP}\nfrom_memory(address, 1); os.utime(f); ctypes.memset(address, 79, 1)`);
    await there.run(`write('f', ' and new', 'a')`);
    await here.run('fcntl.flock(f, fcntl.LOCK_EX); os.fsync(f)');
    expect(await there.run(`read('f')`)).toBe('Old and new');
  });

  test('need not cover the last byte', async () => {
    const { a, b } = await stage.directory();
    const [here, there] = [python(a), python(b)];
    await there.run(`write('f', 'old')`);
    await here.run(MAP);
    await there.run(`write('f', ' and new', 'a')`);
    expect(await here.run(`fcntl.lockf(f, fcntl.LOCK_EX, 1)\n${WAYS.smallCopies}.decode()`)).toBe(
      'old and new',
    );
  });
});
