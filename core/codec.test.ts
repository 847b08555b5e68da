import fc from 'fast-check';
import { expect, test } from 'vitest';
import { alteredBytes, anyBytes, valueOrCode } from '../test/support/hostile-bytes.ts';
import { decode, encode, encodeInPieces, Gathered } from './codec.ts';

const { value: plainValue } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constant(null),
    fc.boolean(),
    fc.maxSafeInteger(),
    fc.double().filter((number) => !Object.is(number, -0)),
    fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n),
    fc.string({ unit: 'grapheme', maxLength: 80 }),
    anyBytes,
    fc.array(tie('value'), { maxLength: 20 }),
    fc.dictionary(fc.stringMatching(/^[a-z]{0,8}$/), tie('value'), {
      maxKeys: 20,
      noNullPrototype: true,
    }),
  ),
}));

/** One for each value, and one for each character or byte. It throws at anything but plain data. */
function weigh(value: unknown): number {
  if (typeof value === 'string' || Buffer.isBuffer(value)) return 1 + value.length;
  if (value === null || ['boolean', 'number', 'bigint'].includes(typeof value)) return 1;
  expect([Array.prototype, Object.prototype]).toContain(Object.getPrototypeOf(value));
  return Object.values(value as object).reduce((sum, child) => sum + weigh(child), 1);
}

test('what is encoded decodes to the same', () => {
  fc.assert(fc.property(plainValue, (value) => void expect(decode(encode(value))).toEqual(value)));
});

test('any bytes give EPROTO, or plain data that is no larger than they are', () => {
  fc.assert(
    fc.property(fc.oneof(anyBytes, alteredBytes(plainValue.map(encode))), (bytes) => {
      const result = valueOrCode(() => decode(bytes));
      if ('code' in result) expect(result.code).toBe('EPROTO');
      else expect(weigh(result.value)).toBeLessThanOrEqual(bytes.length);
    }),
    { numRuns: 3000 },
  );
});

test('a message that is cut short or has bytes after it is refused', () => {
  fc.assert(
    fc.property(plainValue.map(encode), fc.nat(), (bytes, cut) => {
      expect(valueOrCode(() => decode(bytes.subarray(0, cut % bytes.length)))).toEqual({
        code: 'EPROTO',
      });
      expect(valueOrCode(() => decode(Buffer.concat([bytes, Buffer.of(cut % 256)])))).toEqual({
        code: 'EPROTO',
      });
    }),
  );
});

test.each([
  ['an array of 4 billion', Buffer.from('ddffffffff', 'hex'), 'it ends early'],
  ['a map of 4 billion', Buffer.from('dfffffffff', 'hex'), 'it ends early'],
  ['4 GiB of bytes', Buffer.from('c6ffffffff', 'hex'), 'its length is wrong'],
  ['4 GiB of text', Buffer.from('dbffffffff', 'hex'), 'its length is wrong'],
  ['an extension type', Buffer.from('d6ff00000000', 'hex'), 'it uses an extension type'],
  ['arrays in arrays', Buffer.alloc(100_000, 0x91), 'it is nested too deeply'],
  [
    '2 million empty maps',
    Buffer.alloc(5 + 2 ** 21, 0x80).fill('dd00200000', 0, 5, 'hex'),
    'it has too many values',
  ],
])('%s is refused before anything is built', (_, bytes, cause) => {
  expect(() => decode(bytes)).toThrow(`malformed message: ${cause}`);
});

test('a key named __proto__ sets no prototype', () => {
  const decoded = decode(encode(JSON.parse('{"__proto__": {"kind": "cluster"}}'))) as {
    kind?: string;
  };
  expect(Object.getPrototypeOf(decoded)).toBe(Object.prototype);
  expect(decoded.kind).toBeUndefined();
});

test('pieces join to the same value, and a chunk in a call is not copied', () => {
  const chunk = Buffer.alloc(100_000, 7);
  fc.assert(
    fc.property(plainValue, plainValue, (before, after) => {
      const call = [1, 'put', [before, { data: chunk, absent: undefined, after }, undefined]];
      const pieces = encodeInPieces(call);
      expect(encode(decode(Buffer.concat(pieces))).equals(encode(decode(encode(call))))).toBe(true);
      expect(pieces.filter((piece) => piece.buffer === chunk.buffer)).toHaveLength(1);
    }),
    { numRuns: 30 },
  );
});

test('gathered buffers arrive as one, and are not copied', () => {
  fc.assert(
    fc.property(fc.array(anyBytes), (buffers) => {
      const pieces = encodeInPieces([1, 'put', [{ data: new Gathered(buffers), crc32: 7 }]]);
      const data = Buffer.concat(buffers);
      expect(decode(Buffer.concat(pieces))).toEqual([1, 'put', [{ data, crc32: 7 }]]);
      expect(buffers.every((buffer) => pieces.includes(buffer))).toBe(true);
    }),
  );
});
