import { holdersOf, inSyncOf, type Table, type Tables } from '../../../core/cluster/table.ts';
import { parseServerName, type ServerName } from '../../api/names.ts';
import { replacementOf } from '../../api/nodes.ts';
import type { Finding } from '../findings.ts';
import type { Sighting } from '../observation.ts';
import type { World } from '../observed-state.ts';
import type { TierHealth } from '../recovery/health.ts';

// How a server on a lost node is replaced.
//
// Its copies are rebuilt first, on a spare if its tier has too few other servers. Its volume may go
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

/** Whether the server's tier should have another in its place for now. */
export function isOut(world: World, lostFor: LostFor, name: string): boolean {
  if (world.deletedVolumes.includes(name)) return true;
  const { spec } = world.cluster;
  const lostMs = lostFor.get(name);
  if (lostMs === undefined || !replacementOf(spec).enabled) return false;
  // Writes wait for the missing copy then.
  const isUrgent = spec.minCopies === spec.copies;
  return isUrgent || lostMs >= spec.repairAfterSeconds * 1000;
}

export interface ReplacementObservation {
  world: World;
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
 * The servers for which to take the next step now towards an empty volume. A lost volume without
 * an instance is in nobody's way, and stays until its pool grows.
 */
export function planReplacements(observation: ReplacementObservation): string[] {
  return [...observation.world.instances.keys()].filter((name) => {
    const table = observation.tables[(parseServerName(name) as ServerName).role];
    return table && isDue(observation, table, name) && isDispensable(observation, table, name);
  });
}

/** What will become of a server that is lost, or whose claim is being deleted. */
export function outlookOf(world: World, lostFor: LostFor, name: string): Finding | undefined {
  const rebuilt = 'its copies have been rebuilt on other servers';
  if (world.deletedVolumes.includes(name)) {
    const message = `the claim of ${name} is being deleted, and it gets a new one once ${rebuilt}`;
    return { reason: 'Replacing', message };
  }
  if (!lostFor.has(name)) return undefined;
  const { enabled, afterMs } = replacementOf(world.cluster.spec);
  const remedy = enabled
    ? `it is replaced once that has lasted ${afterMs / 1000} s and ${rebuilt}`
    : 'if the node is gone for good, delete its claim';
  return { reason: 'NodeLost', message: `${name} is lost (${world.lost.get(name)}); ${remedy}` };
}
