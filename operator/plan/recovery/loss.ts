import { inSyncOf, type Slot } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import type { Roster } from '../placement/membership.ts';
import type { NextTable } from '../placement/next-table.ts';
import { damageOf } from './failover.ts';

/** The slots with no in-sync copy that both answers and is undamaged. */
export function strandedSlots(roster: Roster, slots: Slot[]): { number: number; slot: Slot }[] {
  const damage = damageOf(roster, slots);
  const isGood = (number: number, slot: Slot, id: string): boolean =>
    roster.answers(id) && (slot.acceptLoss || !damage.get(number)?.has(id));
  return slots
    .map((slot, number) => ({ number, slot }))
    .filter(({ number, slot }) => !inSyncOf(slot).some((id) => isGood(number, slot, id)));
}

/**
 * Carries out the user's order to go on without a member's copies, in the slots where nothing else
 * would help.
 */
export function acceptLoss(next: NextTable): void {
  const { roster, spec, layout } = next;
  if (spec.acceptLoss.length === 0) return;
  // A member that has not been heard yet may have a good copy, or the best leftovers.
  if (roster.members.some(({ id, state }) => state !== 'down' && !roster.isLive(id))) return;
  const live = roster.members.map(({ id }) => id).filter((id) => roster.isLive(id));
  const leftoversOf = (id: string) =>
    new Map(roster.reportOf(id)?.leftovers.map((left) => [left.slot, left.sequence]));
  const leftovers = new Map(live.map((id) => [id, leftoversOf(id)]));

  for (const { number, slot } of strandedSlots(roster, next.slots)) {
    const inSync = inSyncOf(slot);
    if (!inSync.some((id) => spec.acceptLoss.includes(id))) continue;
    // The order gives up the members it names. Another that is down may yet return with every
    // write.
    const mayReturn = (id: string) =>
      !live.includes(id) && !spec.acceptLoss.includes(id) && !roster.isReplaced(id);
    const [awaited, ...backups] = inSync.filter(mayReturn);
    if (awaited !== undefined) {
      next.change(number, 'CopiesTakenOut', { primary: awaited, backups });
      continue;
    }
    const primary = least(live, (id) => {
      const sequence = leftovers.get(id)?.get(number);
      // A copy that was being filled comes before a leftover, and that before nothing.
      let part = sequence === undefined ? 2 : 1;
      if (slot.joining.includes(id)) part = 0;
      // A damaged copy lacks some rows; a leftover lacks all the latest writes.
      return [inSync.includes(id) ? 0 : 1, -(sequence ?? 0), part, layout.primaryLoad(id, 1)];
    });
    if (primary === undefined) return;
    next.change(number, 'LossAccepted', {
      primary,
      backups: [],
      joining: [],
      away: [],
      acceptLoss: true,
    });
  }
}

/**
 * Clears the `acceptLoss` mark of slots that serve again, or later damage would count as accepted
 * too. Any other step would clear it as well, but none may be due.
 */
export function closeLosses(next: NextTable): void {
  for (const [number, slot] of next.slots.entries())
    if (slot.acceptLoss && next.isServing(number)) next.change(number, 'LossClosed', {});
}
