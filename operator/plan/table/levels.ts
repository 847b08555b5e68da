import {
  featureLevelOf,
  INITIAL_LEVEL,
  type Levels,
  levelsOf,
  requiredLevelOf,
  SUPPORTED_LEVEL,
} from '../../../core/cluster/feature-level.ts';
import type { ServerLevels } from '../../../core/cluster/report.ts';
import { ROLES, type Table, type Tables } from '../../../core/cluster/table.ts';
import { type Finding, listOf } from '../findings.ts';
import type { Server, Sighting } from '../observation.ts';

// When the feature level rises. core/cluster/feature-level.ts explains the two steps.

export interface LevelObservation {
  /** As they are stored. */
  tables: Tables;
  servers: Server[];
  sightings: ReadonlyMap<string, Sighting>;
  maxFeatureLevel?: number | undefined;
}

export interface LevelPlan extends Levels {
  /** Why the cluster stays below the highest level, unless it is about to rise. */
  obstacle?: Finding;
}

/** A member, or a server that may become one. It has no levels while it does not answer. */
interface Candidate {
  name: string;
  levels: ServerLevels | undefined;
}

function candidatesOf({ tables, servers, sightings }: LevelObservation): Candidate[] {
  const cluster = Object.values(tables)[0]?.cluster;
  const members = Object.values(tables).flatMap((table) => table.members);
  const reports = servers.flatMap(({ name }) => {
    const sighting = sightings.get(name);
    if (!sighting?.answering) return [];
    const isForeign = (sighting.report.cluster ?? cluster) !== cluster;
    return isForeign ? [] : [{ name, report: sighting.report }];
  });
  const unheard = members.filter(({ id }) => !reports.some(({ report }) => report.member === id));
  return [
    ...reports.map(({ name, report }) => ({ name, levels: levelsOf(report) })),
    ...unheard.map(({ name }) => ({ name, levels: undefined })),
  ];
}

/**
 * The levels that the cluster has come to already. The servers are asked too, since the first
 * release's operator drops the levels from every table that it writes.
 */
function reachedLevels(tables: Table[], candidates: Candidate[]): Levels {
  const reported = candidates.flatMap(({ levels }) => levels ?? []);
  const highest = (levels: number[]): number => Math.max(INITIAL_LEVEL, ...levels);
  return {
    required: highest([...tables.map(requiredLevelOf), ...reported.map((it) => it.recorded)]),
    feature: highest([...tables.map(featureLevelOf), ...reported.map((it) => it.feature)]),
  };
}

function obstacleTo(level: number, candidates: Candidate[]): Finding | undefined {
  const tooOld = candidates.filter(({ levels }) => levels && levels.supported < level);
  const unheard = candidates.filter(({ levels }) => !levels);
  const names = (some: Candidate[]): string => listOf(some.map(({ name }) => name));
  const causes = [
    ...(tooOld.length > 0 ? [`an upgrade of ${names(tooOld)}`] : []),
    ...(unheard.length > 0 ? [`an answer from ${names(unheard)}`] : []),
  ];
  if (causes.length === 0) return undefined;
  const message = `feature level ${level} waits for ${causes.join(' and for ')}`;
  return { reason: 'LevelPending', message };
}

/** The levels that every table should have next. They are never below those of any table. */
export function planLevels(observation: LevelObservation): LevelPlan {
  const { tables, maxFeatureLevel = SUPPORTED_LEVEL } = observation;
  const candidates = candidatesOf(observation);
  const reached = reachedLevels(Object.values(tables), candidates);
  const leastOf = (kind: 'supported' | 'recorded'): number =>
    candidates.length === 0
      ? INITIAL_LEVEL
      : Math.min(...candidates.map(({ levels }) => levels?.[kind] ?? INITIAL_LEVEL));

  // A raise that has begun is finished even if the spec now holds the level back, since some
  // volumes already refuse older code.
  const goal = Math.min(SUPPORTED_LEVEL, Math.max(maxFeatureLevel, reached.required));
  const required = Math.max(reached.required, Math.min(goal, leastOf('supported')));
  // Only a stored table keeps its tier from admitting a server that has not recorded the level.
  const enforced = Math.min(...ROLES.map((tier) => requiredLevelOf(tables[tier])));
  const feature = Math.max(reached.feature, Math.min(goal, enforced, leastOf('recorded')));

  if (feature >= SUPPORTED_LEVEL) return { required, feature };
  if (feature < goal) return { required, feature, obstacle: obstacleTo(goal, candidates) };
  const message = `maxFeatureLevel holds the feature level at ${feature}; remove it to allow level ${SUPPORTED_LEVEL}`;
  return { required, feature, obstacle: { reason: 'LevelHeld', message } };
}
