import type { Plan } from '../result.ts';

export const SIMULATED =
  'Simulated: these figures come from a model, not from measuring a cluster.';

const REASONS = {
  load: 'With fewer, the busiest would be above that.',
  entries: 'With fewer, the fullest would hold more than --server-entries.',
  copies: 'Fewer could not hold all copies.',
};

/** A rate below 1 is not shown as 0. */
export const whole = (value: number): string =>
  value.toLocaleString(
    'en-US',
    value < 1 ? { maximumSignificantDigits: 1 } : { maximumFractionDigits: 0 },
  );

export function describeInput({ tree, workload, settings }: Plan): string[] {
  const rate =
    workload.peakPerSecond === null ? '' : `, at up to ${whole(workload.peakPerSecond)}/s`;
  return [
    `Tree: ${whole(tree.files)} files and ${whole(tree.directories)} directories below ${tree.root} of the ${tree.source}, ${tree.meanDepth.toFixed(1)} deep on average.`,
    `Workload: ${workload.source}, ${whole(workload.operations)} operations over ${whole(workload.seconds)} s${rate}.`,
    `Settings: ${settings.slots} slots, ${settings.copies} copies, caches of ${whole(settings.cacheSize)} directories, seed ${settings.seed}.`,
  ];
}

export function describeRecommendation({ recommendation }: Plan): string[] {
  if (!recommendation)
    return ['For a recommended size and a manifest, give --server-rate or --bench.'];
  const {
    servers,
    limitedBy,
    operationsPerSecond,
    busiestPerSecond,
    serverRate,
    utilizationPercent,
  } = recommendation;
  const demand = `${whole(operationsPerSecond)} operations/s`;
  const load = `${whole(busiestPerSecond)} requests/s; the limit is ${utilizationPercent}% of ${whole(serverRate)}`;
  if (servers !== null)
    return [
      `Recommended: ${servers} MDS for ${demand}.`,
      `The busiest would get ${load}. ${REASONS[limitedBy]}`,
    ];
  return limitedBy === 'load'
    ? [
        `No size of a pool is enough for ${demand}.`,
        `Even in the largest, the busiest MDS would get ${load}.`,
      ]
    : [
        `No size of a pool is enough for these ${limitedBy}.`,
        'Raise --server-entries or --slots, or lower --copies.',
      ];
}
