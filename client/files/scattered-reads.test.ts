import fc from 'fast-check';
import { expect, test } from 'vitest';
import type { Layout } from '../../core/protocol/mds-operations.ts';
import { narrowed } from './scattered-reads.ts';

const START = 100;

/** Names where each byte of the layout comes from. */
function sources({ inline, staged = [], extents, end }: Layout, start: number): string[] {
  const found = Array(end - start).fill('hole');
  for (const [at, byte] of inline.entries()) found[at] = `inline ${byte}`;
  for (const piece of staged)
    for (const [at, byte] of piece.data.entries())
      found[piece.start - start + at] = `staged ${byte}`;
  for (const extent of extents)
    for (let at = 0; at < extent.length; at++)
      found[extent.start - start + at] = `chunk ${extent.chunk} at ${extent.chunkOffset + at}`;
  return found;
}

const counting = (length: number, first: number): Buffer =>
  Buffer.from(Array.from({ length }, (_, at) => first + at));

const anyLayout = fc
  .record({
    parts: fc.array(
      fc.tuple(fc.constantFrom('hole', 'staged', 'extent'), fc.integer({ min: 1, max: 9 })),
    ),
    inlineBytes: fc.nat(20),
    bytesBeyond: fc.nat(2),
  })
  .map(({ parts, inlineBytes, bytesBeyond }): Layout => {
    const [staged, extents] = [[], []];
    let end = START;
    for (const [kind, length] of parts) {
      if (kind === 'staged') staged.push({ start: end, data: counting(length, end) });
      if (kind === 'extent') extents.push({ start: end, length, chunk: end, chunkOffset: 7 });
      end += length;
    }
    const inline = counting(Math.min(inlineBytes, end - START), 0);
    return { size: end + bytesBeyond, version: 1, end, inline, staged, extents };
  });

test('a part of a layout has the same bytes as the whole has there, and no others', () => {
  fc.assert(
    fc.property(anyLayout, fc.nat(40), fc.nat(40), (layout, skipped, length) => {
      const [from, to] = [START + skipped, START + skipped + length];
      const part = narrowed(layout, START, from, to);
      if (!part) return void expect(to).toBeGreaterThan(layout.end);
      expect(part.end).toBe(Math.max(from, Math.min(to, layout.size)));
      expect(sources(part, from)).toEqual(sources(layout, START).slice(skipped, skipped + length));
    }),
    { numRuns: 2000 },
  );
});
