import type { Report, ServerLevels } from './report.ts';
import { ROLES, type Table, type Tables } from './table.ts';

// During a rolling upgrade, servers of two versions replicate to each other. The feature level says
// what they may use: a record, row or call that is new in a level is used only once the cluster has
// that level. It never falls.
//
// The operator raises it in two steps, since a server may be rolled back at any moment after it has
// said what it supports.
//
// 1. It sets `requiredLevel` in all three tables. A server that gets such a table records the level
//    on its volume, where from then on older code refuses to start. No server becomes a member
//    before it has done so.
// 2. Once every member of every tier reports that it has recorded the level, the operator sets
//    `featureLevel`.
//
// So whoever sees a level in a table knows that no member will ever again run code that lacks it.
// A server may still get that table later than its peers. It therefore stores whatever a primary
// replicates to it, and has the caller of a newer operation try again until the table has come.
//
// To add something, give it the next level: `level` on a call's definition or on a row kind, or an
// entry in `RECORD_LEVELS`. Code that uses it asks `allows` first, and falls back otherwise.

/** What each level brings. A level that has been released never changes. */
export const FEATURE_LEVELS = {
  /** The first release. It knows nothing of levels, so a missing level means this one. */
  initial: 1,
  /** Servers, the operator and clients know of levels. */
  levels: 2,
  /** Mounts have journals. */
  journal: 3,
  /** Leases on whole directories, chunks in segments, and writes of many ranges in one commit. */
  bulk: 4,
  /** Shared chunks, `fallocate`, files without a name, rename flags and access control lists. */
  linux: 5,
} as const;

export const INITIAL_LEVEL: number = FEATURE_LEVELS.initial;

/** The highest level that this code supports. */
export const SUPPORTED_LEVEL: number = Math.max(...Object.values(FEATURE_LEVELS));

/** The level whose records, rows and calls the servers of this table's tier may use. */
export function featureLevelOf(table: Table | undefined): number {
  return table?.featureLevel ?? INITIAL_LEVEL;
}

/** The level that servers record. It is above the feature level while that is being raised. */
export function requiredLevelOf(table: Table | undefined): number {
  return Math.max(table?.requiredLevel ?? INITIAL_LEVEL, featureLevelOf(table));
}

/** The tables get a level at different moments, and the cluster has it once all three do. */
export function clusterLevelOf(tables: Tables): number {
  return Math.min(...ROLES.map((tier) => featureLevelOf(tables[tier])));
}

/** Whether a call or a kind of row may be used under this table. */
export function allows(table: Table | undefined, feature: { level?: number }): boolean {
  return (feature.level ?? INITIAL_LEVEL) <= featureLevelOf(table);
}

export interface Levels {
  required: number;
  feature: number;
}

/** The initial level is left out, so that such a table is just what the first release writes. */
export function levelFields({
  required,
  feature,
}: Levels): Pick<Table, 'requiredLevel' | 'featureLevel'> {
  return {
    ...(required > INITIAL_LEVEL && { requiredLevel: required }),
    ...(feature > INITIAL_LEVEL && { featureLevel: feature }),
  };
}

export function levelsOf({ levels }: Report): ServerLevels {
  return levels ?? { supported: INITIAL_LEVEL, recorded: INITIAL_LEVEL, feature: INITIAL_LEVEL };
}
