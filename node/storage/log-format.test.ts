import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { alteredBytes, anyBytes, valueOrCode } from '../../test/support/hostile-bytes.ts';
import { decodeGeneration, encodeBatch } from './log-format.ts';

const SEED = 0x1234_5678;
const GENERATION = 7;

const batches = fc.array(fc.array(anyBytes, { maxLength: 4 }), { minLength: 1, maxLength: 5 });
const encodeAll = (all: Buffer[][], generation = GENERATION, sealed = false): Buffer[] =>
  all.map((records, index) =>
    encodeBatch(SEED, generation, { records, sealed: sealed && index === all.length - 1 }),
  );
const fileOf = (all: Buffer[][], generation?: number, sealed?: boolean) =>
  Buffer.concat(encodeAll(all, generation, sealed));
const read = (file: Buffer) => valueOrCode(() => decodeGeneration(file, SEED, GENERATION));

/** What a reused file holds before the generation is written over it. */
const earlierUse = fc.oneof(
  anyBytes,
  batches.map((all) => fileOf(all, GENERATION - 2, true)),
);

function writtenOver(earlier: Buffer, bytes: Buffer): Buffer {
  return Buffer.concat([bytes, earlier.subarray(bytes.length)]);
}

test('records come back in order, whatever the file held before', () => {
  fc.assert(
    fc.property(batches, fc.boolean(), earlierUse, (all, sealed, earlier) => {
      const file = writtenOver(earlier, fileOf(all, GENERATION, sealed));
      expect(read(file)).toEqual({ value: { records: all.flat(), sealed } });
    }),
  );
});

test('a torn last batch is dropped whole, and nothing before it, whichever of its sectors were written', () => {
  const sectors = fc.array(fc.boolean(), { minLength: 1, maxLength: 8 });
  fc.assert(
    fc.property(
      batches,
      earlierUse,
      fc.integer({ min: 1, max: 64 }),
      sectors,
      (all, earlier, sectorBytes, written) => {
        const whole = fileOf(all);
        const start = fileOf(all.slice(0, -1)).length;
        const file = writtenOver(earlier, whole);
        for (let at = start; at < whole.length; at++)
          if (!written[Math.floor(at / sectorBytes) % written.length]) file[at] = earlier[at] ?? 0;
        const kept = file.subarray(0, whole.length).equals(whole) ? all : all.slice(0, -1);
        expect(read(file)).toEqual({ value: { records: kept.flat(), sealed: false } });
      },
    ),
    { numRuns: 500 },
  );
});

test('a file that ends anywhere gives the batches that are whole', () => {
  fc.assert(
    fc.property(batches, fc.nat(), (all, end) => {
      const file = fileOf(all).subarray(0, end % (fileOf(all).length + 1));
      const whole = all.filter((_, index) => fileOf(all.slice(0, index + 1)).length <= file.length);
      expect(read(file)).toEqual({ value: { records: whole.flat(), sealed: false } });
    }),
  );
});

test('a flipped bit before the last batch is reported, not taken for the end of the log', () => {
  fc.assert(
    fc.property(batches, batches, fc.nat(), fc.nat(7), (front, back, at, bit) => {
      const file = fileOf([...front, ...back]);
      file[at % fileOf(front).length] ^= 1 << bit;
      expect(read(file)).toEqual({ code: 'EIO' });
    }),
    { numRuns: 500 },
  );
});

test("another member's log holds nothing", () => {
  fc.assert(
    fc.property(
      batches,
      (all) => void expect(decodeGeneration(fileOf(all), SEED + 1, GENERATION).records).toEqual([]),
    ),
  );
});

test('an altered file gives EIO, or the first of the records that were written', () => {
  const written = batches.chain((all) =>
    fc.tuple(fc.constant(all.flat()), alteredBytes(fc.constant(fileOf(all)))),
  );
  fc.assert(
    fc.property(written, ([records, file]) => {
      const result = read(file);
      if ('code' in result) expect(result.code).toBe('EIO');
      else expect(result.value.records).toEqual(records.slice(0, result.value.records.length));
    }),
    { numRuns: 500 },
  );
});

test('any bytes, even under right checksums, give EIO or records that lie within the file', () => {
  const lengths = fc
    .array(fc.oneof(fc.constant(0), fc.nat(8)), { maxLength: 40 })
    .map((bytes) => Buffer.from(bytes));
  const forged = fc
    .tuple(fc.oneof(anyBytes, lengths), fc.option(fc.nat(2 ** 31)))
    .map(([body, claimed]) => {
      const header = Buffer.alloc(16);
      for (const [index, word] of [GENERATION, claimed ?? body.length, crc32(body)].entries())
        header.writeUInt32BE(word, 4 * index);
      header.writeUInt32BE(crc32(header.subarray(0, 12), SEED), 12);
      return Buffer.concat([header, body]);
    });
  fc.assert(
    fc.property(fc.oneof(anyBytes, forged), (file) => {
      const result = read(file);
      if ('code' in result) return void expect(result.code).toBe('EIO');
      const { records } = result.value;
      expect(records.every((record) => record.buffer === file.buffer)).toBe(true);
      expect(records.reduce((sum, record) => sum + 4 + record.length, 0)).toBeLessThanOrEqual(
        file.length,
      );
    }),
    { numRuns: 2000 },
  );
});
