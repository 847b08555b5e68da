import { KiB } from '../../core/limits.ts';
import type { Result } from '../result.ts';

/** One column of the table, and one chart. For all of them, less is better. */
export interface Figure {
  heading: string;
  title: string;
  meaning: string;
  decimals: number;
  of(result: Result): number | null;
}

export const FIGURES: Figure[] = [
  {
    heading: 'ENTRIES',
    title: 'Imbalance of entries',
    meaning: 'the fullest server over the mean; 1 is even',
    decimals: 2,
    of: (result) => result.entryImbalance,
  },
  {
    heading: 'LOAD',
    title: 'Imbalance of load',
    meaning: 'the busiest server over the mean; 1 is even',
    decimals: 2,
    of: (result) => result.loadImbalance,
  },
  {
    heading: 'CALLS',
    title: 'Calls',
    meaning: 'for each operation, to metadata servers and the index',
    decimals: 2,
    of: (result) => result.callsPerOperation,
  },
  {
    heading: 'C-MISS',
    title: "Misses of the client's cache",
    meaning: 'for 100 operations',
    decimals: 1,
    of: (result) => 100 * result.clientMissesPerOperation,
  },
  {
    heading: 'S-MISS',
    title: "Misses of the servers' caches",
    meaning: 'for 100 operations',
    decimals: 1,
    of: (result) => 100 * result.serverMissesPerOperation,
  },
  {
    heading: 'RENAME',
    title: 'Moved by renames',
    meaning: '% of entries, when 1% of the directories get new names',
    decimals: 2,
    of: (result) => result.renames[0]?.meanMovedPercent ?? null,
  },
  {
    heading: 'ADD',
    title: 'Moved by adding a server',
    meaning: '% of entries',
    decimals: 1,
    of: (result) => result.movedOnAddPercent,
  },
  {
    heading: 'REMOVE',
    title: 'Moved by removing a server',
    meaning: '% of entries',
    decimals: 1,
    of: (result) => result.movedOnRemovePercent,
  },
  {
    heading: 'MOVED',
    title: 'Moved during the workload',
    meaning: 'entries, by its renames and by balancing',
    decimals: 0,
    of: (result) => result.movedByWorkloadRenames + result.movedByBalancing,
  },
  {
    heading: 'ROUTING',
    title: 'Routing memory',
    meaning: 'KiB, without addresses or an index',
    decimals: 1,
    of: (result) => result.routingBytes / KiB,
  },
];

export const cellOf = (figure: Figure, result: Result): string =>
  figure.of(result)?.toFixed(figure.decimals) ?? '-';

export const sizesIn = (results: Result[]): number[] => [
  ...new Set(results.map(({ servers }) => servers)),
];

/** The headings, and a row for each strategy. */
export function rowsAt(results: Result[], servers: number): string[][] {
  return [
    ['STRATEGY', ...FIGURES.map(({ heading }) => heading)],
    ...results
      .filter((result) => result.servers === servers)
      .map((result) => [result.strategy, ...FIGURES.map((figure) => cellOf(figure, result))]),
  ];
}
