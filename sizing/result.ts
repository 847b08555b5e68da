import type { Source } from './input/source.ts';
import type { RenameCost } from './model/renames.ts';
import type { Operation } from './model/step.ts';
import type { Workload } from './model/workloads.ts';
import type { StrategyName } from './strategies/index.ts';

/**
 * One strategy on one size of cluster. An imbalance is the highest count over the mean, so 1 is
 * even.
 */
export interface Result {
  strategy: StrategyName;
  servers: number;
  /** Of the tree as it was given. */
  entriesPerServer: number[];
  entryImbalance: number;
  finalEntryImbalance: number;
  /** Taken interval by interval, after the first third of the workload. */
  loadImbalance: number;
  /** To metadata servers and to the index. */
  callsPerOperation: number;
  indexCallsPerOperation: number;
  /** With an entry and its attributes counted as two calls. */
  unbundledCallsPerOperation: number;
  clientMissesPerOperation: number;
  serverMissesPerOperation: number;
  movedByWorkloadRenames: number;
  movedByBalancing: number;
  renames: RenameCost[];
  /** Of the entries that there are after the workload. */
  movedOnAddPercent: number;
  /** Null for a single server. */
  movedOnRemovePercent: number | null;
  routingBytes: number;
}

export interface Recommendation {
  /** Null if no size of a pool is enough. */
  servers: number | null;
  limitedBy: 'load' | 'entries' | 'copies';
  operationsPerSecond: number;
  /** What one server can answer, and how much of that the busiest may be asked for. */
  serverRate: number;
  utilizationPercent: number;
  /** At that size, or else at the largest. */
  busiestPerSecond: number;
  indexPerSecond: number;
  manifest: string | null;
}

export interface Plan {
  format: 1;
  simulated: true;
  tree: {
    source: Source['kind'];
    root: string;
    files: number;
    directories: number;
    meanDepth: number;
  };
  workload: {
    source: Workload | 'trace';
    operations: number;
    seconds: number;
    /** Null for a trace in which no time passes. */
    peakPerSecond: number | null;
    counts: Record<Operation, number>;
    unknownPaths: number;
  };
  settings: { seed: number; slots: number; copies: number; cacheSize: number };
  /** The running cluster's servers, in the order of `entriesPerServer` at that size. */
  members: string[] | null;
  results: Result[];
  recommendation: Recommendation | null;
  warnings: string[];
}
