import { balancerSchema } from '../../../operator/api/balancing.ts';
import type { History } from '../checks/history.ts';
import type { Shape } from '../cluster/cluster.ts';
import type { Random } from '../engine/random.ts';
import type { Probe } from './actors.ts';
import { compactedFile } from './compaction.ts';
import { sharedChunks } from './copies.ts';
import { crowd } from './crowd.ts';
import { delegatedBursts } from './delegation.ts';
import { staleDetails } from './details.ts';
import { journalOrder } from './journal.ts';
import { deadClient, lockedCounter } from './locks.ts';
import { openFiles } from './open-file.ts';
import { reshards } from './reshards.ts';
import { churnedSegments } from './segments.ts';
import { boundedStaleness } from './staleness.ts';
import { walker } from './walker.ts';
import { watcher } from './watcher.ts';

/**
 * What a seed is about. Each tries a few things, which finds as much as trying all and costs far
 * less.
 */
export interface Theme {
  name: string;
  weight: number;
  /** Whether the random workload runs, whose history must be linearizable. */
  hasWorkload: boolean;
  probes(history: History): Probe[];
  /**
   * The chance that the balancer acts on the least load, and that of each staleness being allowed.
   */
  balancing: number;
  staleness?: number;
  /** It needs the level at which mounts buffer and names are coherent. */
  closeToOpen?: boolean;
  /** Overrides the shape's. */
  stages?: boolean;
}

export const THEMES: Theme[] = [
  { name: 'replication', weight: 3, hasWorkload: true, balancing: 0.2, probes: () => [] },
  {
    name: 'caches',
    weight: 5,
    hasWorkload: true,
    balancing: 0.5,
    probes: (history) => [watcher(history)],
  },
  {
    name: 'shards',
    weight: 3,
    hasWorkload: true,
    balancing: 0.3,
    probes: (all) => [reshards(false), watcher(all)],
  },
  {
    name: 'listings',
    weight: 2,
    hasWorkload: false,
    balancing: 0.5,
    probes: () => [crowd, reshards(true)],
  },
  { name: 'walks', weight: 2.5, hasWorkload: false, balancing: 0.2, probes: () => [walker] },
  { name: 'locks', weight: 1.5, hasWorkload: false, balancing: 0.3, probes: () => [lockedCounter] },
  {
    name: 'segments',
    stages: false,
    weight: 2,
    hasWorkload: false,
    balancing: 0,
    probes: () => [churnedSegments],
  },
  { name: 'open files', weight: 1, hasWorkload: false, balancing: 0.2, probes: () => [openFiles] },
  {
    name: 'dead clients',
    weight: 0.7,
    hasWorkload: true,
    balancing: 0.2,
    probes: () => [deadClient],
  },
  {
    name: 'delegation',
    weight: 2.5,
    hasWorkload: false,
    balancing: 0.4,
    closeToOpen: true,
    probes: () => [delegatedBursts, staleDetails],
  },
  {
    name: 'journal',
    weight: 4,
    hasWorkload: false,
    balancing: 0.3,
    closeToOpen: true,
    probes: () => [journalOrder],
  },
  {
    name: 'compaction',
    stages: true,
    weight: 2,
    hasWorkload: false,
    balancing: 0.2,
    probes: () => [compactedFile],
  },
  { name: 'copies', weight: 2, hasWorkload: false, balancing: 0.2, probes: () => [sharedChunks] },
  {
    name: 'staleness',
    weight: 2,
    hasWorkload: false,
    balancing: 0.8,
    staleness: 0.55,
    probes: () => [boundedStaleness],
  },
];

export function themed(
  drawn: Shape,
  { balancing, staleness = 0, closeToOpen, stages }: Theme,
  random: Random,
): Shape {
  const shape = { ...drawn, stages: stages ?? drawn.stages };
  const consistency = random.chance(staleness)
    ? 'timeout'
    : closeToOpen
      ? 'close-to-open'
      : random.pick(['close-to-open', 'strict'] as const);
  if (!random.chance(balancing)) return { ...shape, spec: { ...shape.spec, consistency } };
  const balancer = balancerSchema.parse({
    minRequestsPerSecond: random.pick([1, 500]),
    sustainSeconds: 1,
    cooldownSeconds: random.pick([1, 300]),
    readers: { stalenessMs: random.chance(staleness) ? random.pick([200, 1000]) : 0 },
    shards: { maxEntries: 4, writesPerSecond: random.pick([1, 500]) },
  });
  return { ...shape, spec: { ...shape.spec, consistency, balancer }, readsPerRead: 5000 };
}
