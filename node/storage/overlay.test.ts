import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Effect } from '../schema/keys.ts';
import { Overlay } from './overlay.ts';

const key = fc.string({ unit: fc.constantFrom('\0', 'a', '\xff'), minLength: 2, maxLength: 4 });
const value = fc.option(fc.string().map((text) => Buffer.from(text)));
const step = fc.oneof(
  { weight: 4, arbitrary: fc.tuple(fc.constant('set'), key, value) },
  fc.tuple(fc.constant('range'), key, key),
  fc.tuple(fc.constantFrom('freeze', 'forget')),
);

test('ranges are in order and whole, and a flush drops only what it stored', () => {
  fc.assert(
    fc.property(fc.array(step, { maxLength: 80, size: 'max' }), (steps) => {
      const overlay = new Overlay();
      const model = new Map<string, Buffer | null>();
      const sorted = () => [...model].sort(([a], [b]) => (a < b ? -1 : 1));
      let frozen: Effect[] = [];
      for (const [kind, first, second] of steps) {
        if (kind === 'set') {
          overlay.set(first, second);
          model.set(first, second);
        } else if (kind === 'range') {
          expect([...overlay.range(first, second)]).toEqual(
            sorted().filter(([at]) => at >= first && at < second),
          );
          expect(overlay.get(first)).toBe(model.get(first));
        } else if (kind === 'freeze') {
          frozen = overlay.all();
          expect(frozen).toEqual(sorted());
        } else {
          overlay.forget(frozen);
          for (const [at, stored] of frozen) if (model.get(at) === stored) model.delete(at);
        }
      }
    }),
  );
});
