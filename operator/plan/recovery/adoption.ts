import type { Role, Table, Tables } from '../../../core/cluster/table.ts';
import { type Finding, listOf } from '../findings.ts';
import type { Server, Sighting } from '../observation.ts';

export interface StoredTables {
  /** As the runtime has stored them. */
  tables: Tables;
  servers: Server[];
  sightings: ReadonlyMap<string, Sighting>;
  strays: string[];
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

/**
 * Why a tier without a stored table can neither adopt one nor start afresh yet: the newest may be
 * on a volume that has not been heard from. `found` is the newest so far.
 */
export function obstacleToTable(storedTables: StoredTables, found?: Table): Finding | undefined {
  const { servers, sightings } = storedTables;
  const unheard = servers
    .filter(({ name }) => !sightings.get(name)?.answering)
    .map(({ name }) => name);
  if (unheard.length > 0)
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
