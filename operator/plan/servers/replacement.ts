import { holdersOf, inSyncOf, type Table, type Tables } from '../../../core/cluster/table.ts';
import { parseServerName, type ServerName } from '../../api/names.ts';
import { replacementOf } from '../../api/nodes.ts';
import type { Finding } from '../findings.ts';
import type { PlanEvent, Server, Sighting } from '../observation.ts';
import type { World } from '../observed-state.ts';
import type { TierHealth } from '../recovery/health.ts';

// How a server on a lost node is replaced.
//
// Its copies are rebuilt first, on a spare if the others are too few or too full. Its volume may go
// only once every slot of the tier is served with all its copies, none of them its own. That is
// when the server itself would drop all that it holds, if it came back. The operator then deletes
// the claim, which Kubernetes keeps for as long as a pod on a node uses it. From then on the server
// is not wanted, so no operator gives it slots by choice. A later pass judges the tier again, and
// deletes the pod, which frees the name for a new server on an empty volume. So an operator that
// was paused between its judgement and its first call destroys nothing by that call alone, and the
// second is refused if the pod has changed. A claim that the user deletes enters at the same point.

/** A volume that no table lists holds nothing, so only a node's hiccup is waited out. */
const UNLISTED_AFTER_MS = 30_000;

/** For how long each server that does not answer has been on a lost node. */
export type LostFor = ReadonlyMap<string, number>;

export interface ReplacementObservation {
  world: World;
  /** Those that are to run. */
  servers: Server[];
  lostFor: LostFor;
  tables: Tables;
  tiers: Partial<Record<Table['tier'], TierHealth>>;
  sightings: ReadonlyMap<string, Sighting>;
}

function isDispensable(observation: ReplacementObservation, table: Table, name: string): boolean {
  const health = observation.tiers[table.tier];
  if (!health?.serving || health.findings.some(({ reason }) => reason === 'CopiesDamaged'))
    return false;
  const report = observation.sightings.get(name)?.report;
  // No table of ours says what is on the volume of another cluster.
  if ((report?.cluster ?? table.cluster) !== table.cluster) return false;
  const own = table.members.filter((member) => member.name === name).map(({ id }) => id);
  return table.slots.every(
    (slot) =>
      !slot.acceptLoss &&
      inSyncOf(slot).length >= table.copies &&
      !holdersOf(slot).some((id) => own.includes(id)),
  );
}

function isDue({ world, lostFor }: ReplacementObservation, table: Table, name: string): boolean {
  if (world.deletedVolumes.includes(name)) return true;
  const { enabled, afterMs } = replacementOf(world.cluster.spec);
  const isListed = table.members.some((member) => member.name === name);
  const waitMs = isListed ? afterMs : Math.min(afterMs, UNLISTED_AFTER_MS);
  return enabled && (lostFor.get(name) ?? -1) >= waitMs;
}

/**
 * The servers whose volume is to take its next step out now. An emptied one without an instance is
 * in nobody's way, and stays for when its pool grows, unless only a spare needed it.
 */
export function planReplacements(observation: ReplacementObservation): string[] {
  const { world, servers, tables } = observation;
  const unused = world.spareVolumes.filter(
    (name) => !world.instances.has(name) && !servers.some((server) => server.name === name),
  );
  return [...world.instances.keys(), ...unused].filter((name) => {
    const table = tables[(parseServerName(name) as ServerName).role];
    if (!table || !(unused.includes(name) || isDue(observation, table, name))) return false;
    return isDispensable(observation, table, name);
  });
}

export function deletionEvent({ instances, lost }: World, name: string): PlanEvent {
  if (!instances.has(name)) {
    const message = `deleted the emptied claim of the spare ${name}`;
    return { type: 'Normal', reason: 'SpareRemoved', message };
  }
  const message = `deleted the claim of ${name} (${lost.get(name)}), since every slot has its copies elsewhere`;
  return { type: 'Warning', reason: 'ServerReplaced', message };
}

/** What will become of a server that is lost, or whose claim is being deleted. */
export function outlookOf(
  world: World,
  lostFor: LostFor,
  { name, hasTable }: { name: string; hasTable: boolean },
): Finding | undefined {
  const lost = (remedy: string): Finding => ({
    reason: 'NodeLost',
    message: `${name} is lost (${world.lost.get(name)}); ${remedy}`,
  });
  // Without a table, nothing says what its volume holds.
  if (!hasTable) {
    const remedy = 'bring the node back, or delete its claim and then its pod with --force';
    return lostFor.has(name) ? lost(remedy) : undefined;
  }
  const rebuilt = 'its copies have been rebuilt on other servers';
  if (world.deletedVolumes.includes(name)) {
    const message = `the claim of ${name} is being deleted, and it gets a new one once ${rebuilt}`;
    return { reason: 'Replacing', message };
  }
  if (!lostFor.has(name)) return undefined;
  const { enabled, afterMs } = replacementOf(world.cluster.spec);
  if (!enabled) return lost('if the node is gone for good, delete its claim');
  return lost(`it is replaced once that has lasted ${afterMs / 1000} s and ${rebuilt}`);
}
