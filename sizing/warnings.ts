import type { Plan } from './result.ts';

/** With fewer, chance alone puts the busiest server some 15% above the mean of an interval. */
const MIN_OPERATIONS_PER_SERVER = 1500;

/** What a reader should know before trusting the figures. */
export function warningsOf({
  workload,
  results,
  recommendation,
}: Omit<Plan, 'warnings'>): string[] {
  const largest = Math.max(...results.map(({ servers }) => servers));
  const {
    servers,
    indexPerSecond = 0,
    serverRate = 0,
    utilizationPercent = 0,
  } = recommendation ?? {};
  const more = workload.source === 'trace' ? 'give a longer trace' : 'raise --operations';
  return [
    workload.unknownPaths > 0 &&
      `Paths that the trace uses and the tree lacks were taken to exist: ${workload.unknownPaths}. If that is many, check that both start at the same directory.`,
    workload.operations < largest * MIN_OPERATIONS_PER_SERVER &&
      `${workload.operations} operations are few for ${largest} servers, so some of the load's imbalance is chance; ${more}.`,
    servers &&
      !results.some((result) => result.servers === servers) &&
      `${servers} servers were not simulated, but estimated from the sizes that were; confirm with --servers ${servers}.`,
    indexPerSecond > (serverRate * utilizationPercent) / 100 &&
      `The index would get ${Math.round(indexPerSecond)} requests/s, more than one server should. It does not scale out, so more MDS will not help with that.`,
  ].filter((warning) => typeof warning === 'string');
}
