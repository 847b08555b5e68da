import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Effect } from '../schema/keys.ts';
import { Rows } from './rows.ts';

const inOrder = (rows: Map<string, Buffer>) => [...rows].sort(([a], [b]) => (a < b ? -1 : 1));

function apply(rows: Map<string, Buffer>, effects: Effect[]): void {
  for (const [key, value] of effects) {
    if (value) rows.set(key, value);
    else rows.delete(key);
  }
}

class CountedDatabase {
  reads = 0;
  readonly #rows = new Map<string, Buffer>();

  get(key: string) {
    this.reads++;
    return this.#rows.get(key);
  }

  from(key: string) {
    this.reads++;
    return inOrder(this.#rows).filter(([at]) => at >= key);
  }

  backFrom(key: string) {
    this.reads++;
    return inOrder(this.#rows)
      .filter(([at]) => at <= key)
      .reverse();
  }

  async write(effects: Effect[]) {
    apply(this.#rows, effects);
  }
}

const key = fc
  .tuple(
    fc.constantFrom('\0\0a', '\0\0b', '\xff\xffa'),
    fc.string({ unit: fc.constantFrom('\0', 'a', '\xff'), maxLength: 2 }),
  )
  .map((parts) => parts.join(''));
const value = fc.option(fc.string().map((text) => Buffer.from(text)));
const step = fc.oneof(
  fc.tuple(fc.constant('set'), key, value),
  fc.tuple(fc.constantFrom('get', 'peek'), key),
  fc.tuple(fc.constant('range'), key, key),
  fc.tuple(fc.constant('flush')),
);

test('every read shows the last change, whatever was found absent before', async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 80, size: 'max' }), async (steps) => {
      const rows = new Rows(new CountedDatabase());
      const model = new Map<string, Buffer>();
      for (const [kind, first, second] of steps) {
        if (kind === 'set') {
          rows.set(first, second);
          apply(model, [[first, second]]);
        } else if (kind === 'flush') await rows.freeze()();
        else if (kind === 'range')
          expect([...rows.range(first, second)]).toEqual(
            inOrder(model).filter(([at]) => at >= first && at < second),
          );
        else expect(rows[kind](first)).toEqual(model.get(first));
      }
    }),
    { numRuns: 500 },
  );
});

test('misses between the same two rows read the database for the first one only', async () => {
  const database = new CountedDatabase();
  const rows = new Rows(database);
  for (const stored of ['\0\0f1', '\0\0g1']) rows.set(stored, Buffer.from('value'));
  await rows.freeze()();
  expect(rows.get('\0\0f2')).toBeUndefined();
  const { reads } = database;
  for (const absent of ['\0\0f3', '\0\0f4']) expect(rows.get(absent)).toBeUndefined();
  expect(database.reads).toBe(reads);
});
