import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DirtyRanges } from './dirty-ranges.ts';

test('the runs are exactly the bytes written last, each as long as it can be', () => {
  const writes = fc.array(
    fc.record({ start: fc.nat(60), length: fc.integer({ min: 1, max: 20 }) }),
    { maxLength: 30 },
  );
  fc.assert(
    fc.property(writes, (list) => {
      const ranges = new DirtyRanges();
      const expected = Buffer.alloc(80);
      const actual = Buffer.alloc(80);
      for (const [index, { start, length }] of list.entries()) {
        const data = Buffer.from(Array.from({ length }, (_, at) => 1 + ((index * 21 + at) % 255)));
        data.copy(expected, start);
        ranges.add({ start, data });
      }
      let end = -1;
      for (const { offset: start, buffers } of ranges.runs()) {
        const data = Buffer.concat(buffers);
        expect(start).toBeGreaterThan(end);
        expect(data).not.toContain(0);
        end = start + data.copy(actual, start);
      }
      expect(actual).toEqual(expected);
    }),
    { numRuns: 500 },
  );
});
