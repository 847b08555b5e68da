import { parseServerName, type ServerName, serverName } from '../../api/names.ts';
import { replacementOf } from '../../api/nodes.ts';
import type { Sighting } from '../observation.ts';
import type { World } from '../observed-state.ts';
import { sum } from '../totals.ts';
import type { LostFor } from './replacement.ts';

const groupOf = (server: string): string => (parseServerName(server) as ServerName).group;

/** Whether the server's copies are due to be rebuilt without it. */
function isOut(world: World, regular: string[], lostFor: LostFor, name: string): boolean {
  if (world.deletedVolumes.includes(name)) return true;
  const { spec } = world.cluster;
  const lostMs = lostFor.get(name);
  if (lostMs === undefined || !replacementOf(spec).enabled) return false;
  const writesWait = spec.minCopies === spec.copies;
  // A new leader counts afresh, but does not send away the spare that the last one started.
  const hasSpare = world.spareVolumes.some(
    (spare) => groupOf(spare) === groupOf(name) && !regular.includes(spare),
  );
  return writesWait || hasSpare || lostMs >= spec.repairAfterSeconds * 1000;
}

/**
 * Whether these servers can hold all copies of their tier. Neither side changes while copies are
 * rebuilt, so the answer does not either.
 */
function haveRoom(
  { cluster: { spec } }: World,
  servers: string[],
  sightings: ReadonlyMap<string, Sighting>,
): boolean {
  const reports = servers.flatMap((name) => sightings.get(name)?.report ?? []);
  if (reports.length < servers.length) return true;
  const slots = [...sightings.values()].flatMap(({ answering, report }) =>
    answering && report.role === reports[0]?.role ? report.primaries : [],
  );
  const room = sum(reports.map(({ bytes, disk }) => bytes + disk.freeBytes - disk.reserveBytes));
  const neededBytes = sum(slots.map(({ bytes }) => bytes)) * spec.copies;
  return neededBytes <= (room * spec.balancer.fullPercent) / 100;
}

/**
 * The spares of a tier, by the server that each stands for. There are some only while the other
 * `regular` servers are too few or too full for the copies. Each is the next of the same pool.
 */
export function planSpares(
  world: World,
  regular: string[],
  lostFor: LostFor,
  sightings: ReadonlyMap<string, Sighting>,
): Map<string, string> {
  const spares = new Map<string, string>();
  const out = regular.filter((name) => isOut(world, regular, lostFor, name));
  if (out.length === 0) return spares;
  const others = regular.filter((name) => !out.includes(name));
  const tooFew = Math.max(0, Math.min(world.cluster.spec.copies, regular.length) - others.length);
  const isTaken = (name: string): boolean =>
    regular.includes(name) ||
    isOut(world, regular, lostFor, name) ||
    [...spares.values()].includes(name);
  for (const name of haveRoom(world, others, sightings) ? out.slice(0, tooFew) : out) {
    let ordinal = 0;
    while (isTaken(serverName(groupOf(name), ordinal))) ordinal++;
    spares.set(name, serverName(groupOf(name), ordinal));
  }
  return spares;
}

/**
 * The servers of a tier that must not all be on one node. A spare counts only until it has a
 * volume, which may be tied to any node. After that, the server that it stands for must be placed
 * by the others alone, since the spare will go.
 */
export function apartOf(world: World, regular: string[], spares: Map<string, string>): string[] {
  const { copies, waitForFreeNode = true } = world.cluster.spec;
  if (copies === 1 || !waitForFreeNode) return [];
  return regular.map((name) => {
    const spare = spares.get(name);
    return spare === undefined || world.volumes.includes(spare) ? name : spare;
  });
}
