import { holdersOf, inSyncOf, type Member, type Table } from '../../../core/cluster/table.ts';
import { breaks, type Finding } from '../findings.ts';
import type { Server, TierObservation } from '../observation.ts';
import type { Budget } from '../observed-state.ts';
import { placeOf } from '../placement/layout.ts';
import { Roster } from '../placement/membership.ts';

/**
 * A node is drained pod by pod, and the first that goes leaves its slots short. If its volume is
 * tied to the node it cannot come back, so the others there must be let go too. That is safe as
 * long as no slot then lacks more than one copy.
 */
function membersOfDrainedNode(table: Table, roster: Roster): Member[] {
  const least = Math.max(1, table.minCopies, table.copies - 1);
  const nodeOf = ({ domain }: Member): string => placeOf(domain).node;
  const absent = roster.members.filter(({ id }) => !roster.isLive(id));
  for (const node of new Set(absent.map(nodeOf))) {
    const there = roster.members.filter((member) => nodeOf(member) === node);
    const stays = (id: string): boolean =>
      roster.isLive(id) && !there.some((member) => member.id === id);
    if (table.slots.every((slot) => inSyncOf(slot).filter(stays).length >= least)) return there;
  }
  return [];
}

/** Which servers of a tier may be stopped for reasons other than ours. */
export function planBudget(
  observation: TierObservation,
  findings: Finding[],
  deletedVolumes: string[],
): Budget {
  const { table, servers, spec } = observation;
  const namesOf = (some: (Server | Member)[]): string[] => some.map(({ name }) => name).sort();
  if (!table)
    return { guarded: namesOf(servers.filter(({ role }) => role === spec.tier)), mayStop: 0 };

  const holders = new Set(table.slots.flatMap(holdersOf));
  const holding = table.members.filter(({ id }) => holders.has(id));
  const risks = findings.filter((it) => it.tier === spec.tier && breaks(it, 'Redundant'));
  // An eviction would end such a volume at once.
  if (holding.some(({ name }) => deletedVolumes.includes(name)))
    return { guarded: namesOf(holding), mayStop: 0 };
  if (risks.length === 0) return { guarded: namesOf(holding), mayStop: 1 };
  const isDamaged = risks.some(({ reason }) => reason === 'CopiesDamaged');
  const free = isDamaged ? [] : membersOfDrainedNode(table, new Roster(observation));
  const guarded = holding.filter(({ id }) => !free.some((member) => member.id === id));
  return { guarded: namesOf(guarded), mayStop: 0 };
}
