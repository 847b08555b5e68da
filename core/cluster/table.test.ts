import fc from 'fast-check';
import { expect, test } from 'vitest';
import { alteredBytes, anyBytes, valueOrCode } from '../../test/support/hostile-bytes.ts';
import { decode, encode } from '../codec.ts';
import { MAX_SLOTS } from '../limits.ts';
import { findMember, holdersOf, packTable, parseTable, ROLES, type Table } from './table.ts';

const count = fc.integer({ min: 1, max: 2 ** 40 });

const validTable: fc.Arbitrary<Table> = fc
  .uniqueArray(fc.string({ minLength: 1, maxLength: 6 }), { minLength: 1, maxLength: 5 })
  .chain((ids) => {
    const slot = fc
      .tuple(count, fc.shuffledSubarray(ids, { minLength: 1 }), fc.nat(4))
      .map(([epoch, [primary = '', ...others], backups]) => ({
        epoch,
        primary,
        backups: others.slice(0, backups),
        joining: others.slice(backups),
      }));
    const member = { name: 'n', pool: 'p', address: 'a:1', metricsUrl: '', weight: 1, domain: 'd' };
    return fc.record({
      format: fc.constant(1 as const),
      cluster: fc.string(),
      tier: fc.constantFrom(...ROLES),
      version: count,
      copies: count,
      minCopies: count,
      moveBytesPerSecond: count,
      members: fc.constant(ids.map((id) => ({ id, ...member, state: 'active' as const }))),
      slots: fc.array(slot, { minLength: 1, maxLength: 4 }),
    });
  });

/**
 * A valid table in which one value, at any depth, is replaced by another of the table's or by
 * anything.
 */
const alteredTable = fc
  .tuple(
    validTable,
    fc.nat(),
    fc.oneof(
      fc.nat(),
      fc.anything().map((value) => [value]),
    ),
  )
  .map(([valid, at, by]) => {
    const table = structuredClone(valid);
    const placesIn = (parent: Record<string, unknown>): [Record<string, unknown>, string][] =>
      Object.entries(parent).flatMap(([key, value]) => [
        [parent, key],
        ...(typeof value === 'object' ? placesIn(value as Record<string, unknown>) : []),
      ]);
    const places = placesIn(table);
    const [parent, key] = places[at % places.length];
    const [source, sourceKey] = typeof by === 'number' ? places[by % places.length] : [by, 0];
    parent[key] = typeof by === 'number' ? structuredClone(source[sourceKey]) : by[0];
    return table;
  });

function expectUsableOrRefused(parse: () => Table): void {
  const result = valueOrCode(parse);
  if ('code' in result) {
    expect(result.code).toBe('EPROTO');
    return;
  }
  expect(result.value.slots.length).toBeGreaterThan(0);
  for (const slot of result.value.slots) {
    const holders = holdersOf(slot);
    expect(Number.isSafeInteger(slot.epoch) && slot.epoch > 0).toBe(true);
    expect(new Set(holders).size).toBe(holders.length);
    for (const id of holders) expect(typeof findMember(result.value, id)?.address).toBe('string');
  }
}

test('a table survives the wire and a file', () => {
  fc.assert(
    fc.property(validTable, (table) => {
      expect(parseTable(decode(encode(table)))).toEqual(table);
      expect(parseTable(decode(encode(packTable(table))))).toEqual(table);
      expect(parseTable(JSON.parse(JSON.stringify(table)))).toEqual(table);
    }),
  );
});

test('any value gives EPROTO, or a table whose every copy can be reached', () => {
  fc.assert(
    fc.property(fc.oneof(fc.anything(), alteredTable, alteredTable), (value) =>
      expectUsableOrRefused(() => parseTable(value)),
    ),
    { numRuns: 1500 },
  );
});

test('so do any bytes', () => {
  fc.assert(
    fc.property(
      fc.oneof(
        anyBytes,
        alteredBytes(validTable.map(encode)),
        alteredBytes(validTable.map(packTable).map(encode)),
      ),
      (bytes) => expectUsableOrRefused(() => parseTable(decode(bytes))),
    ),
    { numRuns: 1000 },
  );
});

test.each([
  [
    'names an unknown member',
    (table: Table) => [{ ...table.slots[0], primary: 'a stranger' }],
    'slot 0 names',
  ],
  [
    'names a member twice',
    ({ slots: [slot] }: Table) => [{ ...slot, joining: [slot.primary] }],
    'slot 0 names',
  ],
  [
    'has too many slots',
    (table: Table) => Array(MAX_SLOTS + 1).fill(table.slots[0]),
    'slots: Too big',
  ],
  ['has a million empty slots', () => Array(1_000_000).fill({}), 'slots: Too big'],
])('a table that %s is refused with the cause', (_, slotsOf, cause) => {
  const [table] = fc.sample(validTable, 1);
  expect(() => parseTable({ ...table, slots: slotsOf(table) })).toThrow(
    `malformed mapping table: ${cause}`,
  );
});

test('a packed table has each assignment once', () => {
  const [table] = fc.sample(validTable, 1);
  const slots = Array.from({ length: 1000 }, (_, number) => ({
    ...table.slots[0],
    epoch: 1 + (number % 3),
  }));
  expect(packTable({ ...table, slots }).slots.map(({ epoch }) => epoch)).toEqual([1, 2, 3]);
});

test.each(
  [[[]], [[1]], [[-1]], [[0.5]], [['0']], ['0'], [null], [Array(MAX_SLOTS + 1).fill(0)]].map(
    ([order], at) => [at, order],
  ),
)('a packed table with bad order %i is refused', (_, order) => {
  const [table] = fc.sample(validTable, 1);
  expect(() => parseTable({ ...table, slots: table.slots.slice(0, 1), order })).toThrow(
    'malformed mapping table: order',
  );
});
