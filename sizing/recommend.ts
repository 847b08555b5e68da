import { MAX_REPLICAS } from '../operator/api/resources.ts';
import { sum } from '../operator/plan/totals.ts';
import type { Rates } from './input/bench.ts';
import { manifestOf } from './manifest.ts';
import { OPERATIONS, type Operation } from './model/step.ts';
import type { Recommendation, Result } from './result.ts';

export interface Needs {
  name: string;
  operationsPerSecond: number;
  serverRate: number;
  utilizationPercent: number;
  entries: number;
  /** The most that one server should hold, over all its copies. */
  serverEntries: number;
  copies: number;
  slots: number;
}

/** The rate of a server that does these operations in these proportions. */
export function mixedRate(rates: Rates, counts: Record<Operation, number>): number {
  return (
    sum(Object.values(counts)) /
    sum(OPERATIONS.map((operation) => counts[operation] / rates[operation]))
  );
}

/** On the line between the two nearest simulated sizes. Past the largest, a rising line goes on. */
function estimate(
  results: Result[],
  servers: number,
  figureOf: (result: Result) => number,
  alone?: number,
): number {
  const points = results.map((result) => ({ size: result.servers, figure: figureOf(result) }));
  if (points[0]?.size !== 1) points.unshift({ size: 1, figure: alone ?? points[0]?.figure ?? 0 });
  const upper = points.findIndex(({ size }) => size >= servers);
  const { size, figure } = points.at(upper) as (typeof points)[number];
  const lower = points.at(upper - 1) ?? { size: 0, figure };
  const slope = upper === 0 ? 0 : (figure - lower.figure) / (size - lower.size);
  return figure + (upper < 0 ? Math.max(0, slope) : slope) * (servers - size);
}

/**
 * The fewest servers of which the busiest keeps within its rate and the fullest within its entries.
 */
export function recommend(results: Result[], needs: Needs): Recommendation {
  const { operationsPerSecond, serverRate, utilizationPercent, copies, slots } = needs;
  const ordered = results.toSorted((left, right) => left.servers - right.servers);
  const busiestAt = (servers: number): number =>
    (operationsPerSecond / servers) *
    estimate(
      ordered,
      servers,
      (result) => result.callsPerOperation - result.indexCallsPerOperation,
    ) *
    estimate(ordered, servers, (result) => result.loadImbalance, 1);
  const fullestAt = (servers: number): number =>
    ((needs.entries * copies) / servers) *
    estimate(ordered, servers, (result) => result.finalEntryImbalance, 1);
  const limitAt = (servers: number): Recommendation['limitedBy'] | undefined => {
    if (servers < copies) return 'copies';
    if (busiestAt(servers) > (serverRate * utilizationPercent) / 100) return 'load';
    return fullestAt(servers) > needs.serverEntries ? 'entries' : undefined;
  };

  const largest = Math.min(MAX_REPLICAS, slots);
  let servers = 1;
  while (servers <= largest && limitAt(servers)) servers++;
  const fits = servers <= largest;
  const size = Math.min(servers, largest);
  return {
    servers: fits ? servers : null,
    limitedBy: limitAt(servers - 1) ?? 'copies',
    operationsPerSecond,
    serverRate,
    utilizationPercent,
    busiestPerSecond: busiestAt(size),
    indexPerSecond:
      operationsPerSecond * estimate(ordered, size, (result) => result.indexCallsPerOperation),
    manifest: fits
      ? manifestOf({ name: needs.name, servers, copies, slots, entries: fullestAt(servers) })
      : null,
  };
}
