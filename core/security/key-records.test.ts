import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encode } from '../codec.ts';
import { MAX_FRAME_BYTES } from '../limits.ts';
import {
  type KeyRecord,
  keyRecordSchema,
  MAX_KEY_RECORDS,
  MAX_SHOWN_PATH,
  unionOf,
} from './key-records.ts';

const record = fc.record<KeyRecord>({
  name: fc.constantFrom('a', 'b'),
  root: fc.nat(1),
  readOnly: fc.boolean(),
  user: fc.constantFrom(null, { uid: 1, gid: 1 }),
  path: fc.constantFrom('/', '/x'),
  expiresAtMs: fc.constantFrom(null, 1, 2),
  revoked: fc.boolean(),
});

test('copies agree in whatever order they meet, and keep every revocation', () => {
  fc.assert(
    fc.property(fc.array(record), fc.array(record), (left, right) => {
      const all = unionOf([...left, ...right]);
      expect(JSON.stringify(unionOf([...unionOf(right), ...left.toReversed(), ...all]))).toBe(
        JSON.stringify(all),
      );
      for (const { name, revoked } of all)
        expect(revoked).toBe(
          [...left, ...right].some((other) => other.name === name && other.revoked),
        );
    }),
  );
});

test('the most and largest records fit in a frame', () => {
  const largest = keyRecordSchema.parse({
    name: 'n'.repeat(64),
    root: Number.MAX_SAFE_INTEGER,
    readOnly: false,
    user: { uid: 2 ** 32 - 1, gid: 2 ** 32 - 1 },
    path: '\uffff'.repeat(MAX_SHOWN_PATH),
    expiresAtMs: Number.MAX_SAFE_INTEGER,
    revoked: true,
  });
  expect(encode(Array(MAX_KEY_RECORDS).fill(largest)).length).toBeLessThan(MAX_FRAME_BYTES / 2);
});
