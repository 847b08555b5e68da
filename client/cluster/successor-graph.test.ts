import { expect, test } from 'vitest';
import { SuccessorGraph } from './successor-graph.ts';

function after(accesses: Iterable<string>, history?: number, maxNodes?: number) {
  const graph = new SuccessorGraph(history, maxNodes);
  for (const key of accesses) graph.visit(key);
  return graph;
}

test('edges are weighed by distance, and the later of two equals comes first', () => {
  expect(after('ABCADCBA', 2).successors('A')).toEqual([
    ['C', 18],
    ['D', 10],
    ['B', 10],
  ]);
});

test('a new habit replaces an old one, however long that had lasted', () => {
  expect(after('AB'.repeat(10_000) + 'AC'.repeat(30), 1).successors('A')[0]?.[0]).toBe('C');
});

test('nodes and edges are bounded', () => {
  const graph = after(
    Array.from({ length: 5000 }, (_, number) => ['hub', `${number}`]).flat(),
    5,
    100,
  );
  expect(graph.size).toBeLessThanOrEqual(100);
  expect(
    after(Array.from({ length: 50 }, (_, number) => ['hub', `${number}`]).flat()).successors('hub'),
  ).toHaveLength(8);
});
