import { expect, test } from 'vitest';
import {
  hashName,
  homeSlotOf,
  makeId,
  slotOfChunk,
  slotOfDirectory,
} from '../../core/filesystem/placement.ts';
import { clientKey, formatKey } from '../../core/security/keys.ts';
import { ENTRY_ROW } from '../../node/schema/rows.ts';
import { encodeBatch } from '../../node/storage/log-format.ts';

// Clusters hold these values. If one changes, their data is no longer found: never update them to
// pass.

test.each([
  [0, 224, 734, 1],
  [1, 579, 1748, 3],
  [2, 1008, 3928, 3],
  [4097, 270, 2337, 4],
  [2 ** 32, 893, 2192, 4],
  [2 ** 53 - 1, 380, 2096, 6],
])('the slots of id %d', (id, of1024, secondShardOf4096, of7) => {
  expect(slotOfDirectory(id, 1024)).toBe(of1024);
  expect(slotOfDirectory(id, 4096, 1)).toBe(secondShardOf4096);
  expect(slotOfDirectory(id, 7)).toBe(of7);
  expect(slotOfChunk(id, 1024)).toBe(of1024);
});

test('the hashes of names', () => {
  const names = [
    Buffer.from('a'),
    Buffer.from('README.md'),
    Buffer.of(0xff, 0xfe),
    Buffer.from('\u00e9'),
  ];
  expect(names.map(hashName)).toEqual([3320656311, 2292680972, 3453439054, 1955056165]);
});

test('the home slot in an id', () => {
  expect(makeId(2 ** 40, 4095)).toBe(4503599627374591);
  expect(homeSlotOf(4503599627374591)).toBe(4095);
});

test('the key of an entry', () => {
  expect(Buffer.from(ENTRY_ROW.key(258, Buffer.from('a')), 'latin1').toString('hex')).toBe(
    '6500000000000102c5ed31b761',
  );
});

test('a batch of the log', () => {
  const batch = encodeBatch(7, 3, { records: [Buffer.from('ab')], sealed: true });
  expect(batch.toString('hex')).toBe('00000003800000066d1c2f5fdf03629d000000026162');
});

test('a client key', () => {
  expect(formatKey(clientKey(Buffer.alloc(32, 1), 'admin'))).toBe(
    'dirpath1.eyJraW5kIjoiY2xpZW50IiwiaWQiOiJhZG1pbiIsInJvb3QiOjAsInJlYWRPbmx5IjpmYWxzZSwidXNlciI6bnVsbH0.nshD1SKgC0iQNHjNcZOGcChkuhpZZLWsKq35meLt_VQ',
  );
});
