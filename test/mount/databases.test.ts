// Reads and writes of single pages, here and there in a large file.
import { expect, test } from 'vitest';
import { callsDuring } from './calls.ts';
import { python, Stage } from './mounts.ts';

const stage = new Stage();

/** Page `n` of the file starts out filled with `n % 200`. `page` gives its distinct bytes. */
async function twoDatabases(flags: string) {
  const { a, b } = await stage.directory();
  const programs = [python(a), python(b)];
  await programs[0].run(`
    with open('f', 'wb') as f: f.write(b''.join(bytes([n % 200]) * 8192 for n in range(2500))); f.flush(); os.fsync(f.fileno())
    None`);
  for (const program of programs) {
    await program.run(`
      fd = os.open('f', os.O_RDWR)
      reading = os.open('f', ${flags})
      os.posix_fadvise(reading, 0, 0, os.POSIX_FADV_RANDOM)
      buffer = mmap.mmap(-1, 8192)
      page = lambda n: (lambda length: sorted(set(buffer[:length])))(os.preadv(reading, [buffer], n * 8192))
      put = lambda n, byte: os.pwrite(fd, bytes([byte]) * 8192, n * 8192)`);
  }
  return programs;
}

const SCATTERED = `all(page(n * 997 % 2500) == [n * 997 % 2500 % 200] for n in range(1, 200))`;

test('scattered reads of an unchanged file ask only OSDs, and see each later change', async () => {
  const [writer, reader] = await twoDatabases('os.O_RDONLY | os.O_DIRECT');
  const layoutCalls = async () => {
    const { of } = await callsDuring(stage, async () => {
      expect(await reader.run(SCATTERED)).toBe(true);
    });
    expect(of('readChunk')).toBeGreaterThanOrEqual(199);
    return of('readLayout');
  };
  const changes: [typeof writer, string, number[]][] = [
    [writer, 'put(1000, 201); os.fsync(fd)', [201]],
    [reader, 'put(1000, 202)', [202]],
    [writer, `os.pwrite(fd, b'\\xff', 1000 * 8192 + 5); os.fsync(fd)`, [202, 255]],
  ];
  for (const [program, change, expected] of changes) {
    await expect.poll(layoutCalls).toBe(0);
    await program.run(change);
    expect(await reader.run('page(1000)'), change).toEqual(expected);
  }
});

test('a read stores buffered writes only if they bear on it', async () => {
  const [program] = await twoDatabases('os.O_RDONLY');
  const stores = async (code: string, expected: unknown) => {
    const { of } = await callsDuring(stage, async () => {
      expect(await program.run(code), code).toEqual(expected);
    });
    return of('writeSmall') + of('commitRanges');
  };
  const uncached = 'os.posix_fadvise(reading, 0, 0, os.POSIX_FADV_DONTNEED)';
  const mixed = `all(put(n, 201) and page(n + 1000) == [n] for n in range(0, 200, 2))`;
  // The buffer's timer may store some meanwhile.
  expect(await stores(mixed, true)).toBeLessThan(10);
  expect(await stores(`put(7, 202); ${uncached}\npage(7)`, [202])).toBe(1);
  // The hole before a write past the end exists only once that write is stored.
  expect(await stores(`put(2600, 203); ${uncached}\npage(2550)`, [0])).toBe(1);
  expect(await program.run('[page(2600), page(2601)]')).toEqual([[203], []]);
});
