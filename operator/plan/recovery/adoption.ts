import {
  holdersOf,
  ROLES,
  type Role,
  type Table,
  type Tables,
} from '../../../core/cluster/table.ts';
import { type Finding, listOf } from '../findings.ts';
import type { Server, Sighting } from '../observation.ts';

/** More versions and epochs than a server that was not heard can be ahead by. */
const GAP = 1000;
/** Servers that are merely slow to start are given this long, whatever the others say. */
const PATIENCE_MS = 60_000;

export interface StoredTables {
  /** As the runtime has stored them. */
  tables: Tables;
  /** For the tiers that have none stored, the newest that has been fetched from a server. */
  found: Tables;
  servers: Server[];
  sightings: ReadonlyMap<string, Sighting>;
  strays: string[];
  /** The servers on lost nodes. */
  lost: string[];
  /** Since the operator began to look for the servers. */
  waitedMs: number;
}

function clusterIdsOf({ tables, sightings }: StoredTables): string[] {
  const stored = Object.values(tables).map(({ cluster }) => cluster);
  return [
    ...new Set(
      stored.length > 0
        ? stored
        : [...sightings.values()].flatMap(({ report }) => report.cluster ?? []),
    ),
  ];
}

/** Nothing for a cluster that never had a table. */
export function clusterIdOf(storedTables: StoredTables): string | undefined {
  return clusterIdsOf(storedTables)[0];
}

/**
 * The server with the newest table of the tier, if that is newer than the stored one or none is
 * stored.
 */
export function adoptionSource(storedTables: StoredTables, tier: Role): Server | undefined {
  const cluster = clusterIdOf(storedTables);
  let newest = {
    version: storedTables.tables[tier]?.version ?? 0,
    server: undefined as Server | undefined,
  };
  for (const server of storedTables.servers) {
    const { report, answering } = storedTables.sightings.get(server.name) ?? {};
    if (!answering || !report || report.cluster !== cluster) continue;
    if (report.versions[tier] > newest.version) newest = { version: report.versions[tier], server };
  }
  return newest.server;
}

function unheardOf({ servers, sightings }: StoredTables): string[] {
  return servers.filter(({ name }) => !sightings.get(name)?.answering).map(({ name }) => name);
}

/**
 * Whether every holder of a slot in the newest known tables answers, and knows of no newer one. A
 * later table can then have had no effect, since a slot is first served under a new table by one
 * of its earlier holders. So the other volumes hold nothing, and need not be heard. All tiers are
 * asked, since the holders of one may all have been given up with accept-loss.
 */
function haveHoldersAnswered({ tables, found, sightings }: StoredTables): boolean {
  const reports = [...sightings.values()].flatMap(({ answering, report }) =>
    answering ? [report] : [],
  );
  const heard = new Set(reports.map(({ member }) => member));
  return ROLES.every((tier) => {
    const table = tables[tier] ?? found[tier];
    if (!table || reports.some(({ versions }) => versions[tier] > table.version)) return false;
    return table.slots.every((slot) => holdersOf(slot).every((id) => heard.has(id)));
  });
}

/**
 * The table to store for one that was found. A server that has not been heard may have a successor
 * that never took effect, which must not count as newer when it turns up.
 */
export function adoptionOf(storedTables: StoredTables, found: Table): Table {
  if (unheardOf(storedTables).length === 0) return found;
  const slots = found.slots.map((slot) => ({ ...slot, epoch: slot.epoch + GAP }));
  return { ...found, version: found.version + GAP, slots };
}

/**
 * Why a tier without a stored table can neither adopt one nor start afresh yet: the newest may be
 * on a volume that has not been heard from.
 */
export function obstacleToTable(storedTables: StoredTables, tier: Role): Finding | undefined {
  const { servers, sightings, lost, waitedMs } = storedTables;
  const found = storedTables.found[tier];
  const unheard = unheardOf(storedTables);
  const areOverdue = waitedMs >= PATIENCE_MS || unheard.every((name) => lost.includes(name));
  if (unheard.length > 0 && !(areOverdue && haveHoldersAnswered(storedTables)))
    return { reason: 'WaitingForServers', message: `waiting for ${listOf(unheard)} to start` };

  const ids = clusterIdsOf(storedTables);
  if (ids.length > 1) {
    const owners = ids.map((id) =>
      listOf(
        servers
          .map(({ name }) => name)
          .filter((name) => sightings.get(name)?.report.cluster === id),
      ),
    );
    const message = `the volumes come from different clusters (${owners.join(' / ')}); delete those of all but one`;
    return { reason: 'MixedVolumes', message };
  }

  const strays = storedTables.strays.filter(
    (stray) => !found || found.members.some(({ name }) => name === stray),
  );
  if (strays.length === 0) return undefined;
  const message = `the volumes of ${listOf(strays)} may hold files; apply their pools again, or delete the volumes`;
  return { reason: 'StrayVolumes', message };
}
