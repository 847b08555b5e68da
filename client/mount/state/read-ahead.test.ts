import fc from 'fast-check';
import { expect, test } from 'vitest';
import { noise } from '../../../test/client/noise.ts';
import { ReadAhead } from './read-ahead.ts';

const STEP = 128 * 1024;

function reader(file: { bytes: Buffer; version: number }) {
  const fetched: number[] = [];
  const fetch = async (offset: number, length: number) => {
    fetched.push(length);
    return file.bytes.subarray(offset, offset + length);
  };
  const ahead = new ReadAhead(fetch);
  const read = async (offset: number, length: number) =>
    ahead.follows(offset, length)
      ? Buffer.concat(await ahead.read(offset, length, file.version, file.bytes.length))
      : fetch(offset, length);
  return { read, fetched, close: () => ahead.clear() };
}

test('any reads give the bytes of the present version', async () => {
  const versions = [noise(1, 9_000_001), noise(2, 5_000_000)];
  const step = fc.record({
    jump: fc.oneof({ arbitrary: fc.constant(0), weight: 12 }, fc.integer({ min: -2e6, max: 2e6 })),
    length: fc.integer({ min: 1, max: 2 ** 20 }),
    changes: fc.nat(9),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 20 }), async (steps) => {
      const file = { bytes: versions[0], version: 0 };
      const { read, close } = reader(file);
      let offset = 0;
      for (const { jump, length, changes } of steps) {
        if (changes === 0) file.bytes = versions[++file.version % 2];
        offset = Math.max(0, offset + jump);
        expect(
          (await read(offset, length)).equals(file.bytes.subarray(offset, offset + length)),
        ).toBe(true);
        offset += length;
      }
      close();
    }),
    { numRuns: 30 },
  );
});

test('a pass in order takes few fetches, and scattered reads fetch nothing extra', async () => {
  const file = { bytes: Buffer.alloc(256 * STEP), version: 1 };
  const inOrder = reader(file);
  const scattered = reader(file);
  for (let step = 0; step < 256; step++) {
    await inOrder.read(step * STEP, STEP);
    await scattered.read(((step * 101) % 256) * STEP, STEP);
  }
  expect(inOrder.fetched).toHaveLength(17);
  expect(scattered.fetched).toEqual(Array(256).fill(STEP));
});

test('a file that keeps changing is not fetched over and over, and idle files do not starve a busy one', async () => {
  const file = { bytes: Buffer.alloc(2048 * STEP), version: 1 };
  const changing = reader(file);
  const busy = reader(file);
  for (let step = 0; step < 256; step++, file.version++) await changing.read(step * STEP, STEP);
  expect(changing.fetched.reduce((sum, length) => sum + length)).toBeLessThan(2 * 256 * STEP);
  for (const idle of Array.from({ length: 10 }, () => reader(file)))
    for (let step = 0; step < 140; step++) await idle.read(step * STEP, STEP);
  for (let step = 0; step < 2048; step++) await busy.read(step * STEP, STEP);
  expect(busy.fetched.at(-1)).toBeGreaterThan(STEP);
});
