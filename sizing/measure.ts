import { sum } from '../operator/plan/totals.ts';
import type { RenameCost } from './model/renames.ts';
import { runningTotals, type Tally } from './model/server-counts.ts';
import type { Interval, Simulation } from './model/simulation.ts';
import type { Result } from './result.ts';
import type { StrategyName } from './strategies/index.ts';

/** A simulation, with what was measured before the workload. */
export interface StrategyRun {
  strategy: StrategyName;
  simulation: Simulation;
  entries: Tally;
  renames: RenameCost[];
}

/**
 * The first third of the workload is left out, since caches are filling and balancers settling
 * then.
 */
function loadImbalanceOf(intervals: Interval[], servers: number): number {
  const ends = runningTotals(intervals.map(({ operations }) => operations));
  const warmUp = (ends.at(-1) as number) / 3;
  const settled = intervals.filter(
    ({ operations }, at) => (ends[at] as number) - operations / 2 >= warmUp,
  );
  return (
    (sum(settled.map(({ highest }) => highest)) * servers) / sum(settled.map(({ calls }) => calls))
  );
}

/** Ends a simulation, since it adds a server and removes one. */
export function measure(
  { strategy, simulation, entries, renames }: StrategyRun,
  operations: number,
): Result {
  const { calls, moved, setting } = simulation;
  const { servers, tree } = setting;
  const percentMoved = (size: number): number => (100 * simulation.resize(size)) / tree.size || 0;
  const finalEntries = simulation.entriesPerServer();
  const routingBytes = simulation.strategy.routingBytes();
  const movedOnAddPercent = percentMoved(servers + 1);
  simulation.resize(servers);
  return {
    strategy,
    servers,
    entriesPerServer: entries.counts,
    entryImbalance: entries.imbalance,
    finalEntryImbalance: finalEntries.imbalance,
    loadImbalance: loadImbalanceOf(simulation.intervals, servers),
    callsPerOperation: (calls.toServers + calls.toIndex) / operations,
    indexCallsPerOperation: calls.toIndex / operations,
    unbundledCallsPerOperation: (calls.toServers + calls.toIndex + calls.lookups) / operations,
    clientMissesPerOperation: simulation.clientMisses / operations,
    serverMissesPerOperation: calls.serverMisses / operations,
    movedByWorkloadRenames: moved.byRenames,
    movedByBalancing: moved.byBalancing,
    renames,
    movedOnAddPercent,
    movedOnRemovePercent: servers > 1 ? percentMoved(servers - 1) : null,
    routingBytes,
  };
}
