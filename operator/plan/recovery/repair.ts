import { inSyncOf, type Slot } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import type { NextTable } from '../placement/next-table.ts';

/** Copies that one member is given to fill at a time. Servers stream a few and queue the rest. */
export const MAX_JOINS = 256;

/** Adds a joining copy to slots that are short of one, those with the fewest copies first. */
export function repair(next: NextTable): void {
  const short = [...next.slots.entries()]
    .filter(([number, slot]) => inSyncOf(slot).length < next.spec.copies && next.isIdle(number))
    .sort(([, left], [, right]) => left.backups.length - right.backups.length);
  let deferredBackups = Number.POSITIVE_INFINITY;
  for (const [number, slot] of short) {
    if (slot.backups.length > deferredBackups) return;
    const target =
      returning(next, number) ?? (mayWait(next, slot) ? undefined : substitute(next, number));
    if (target === undefined) continue;
    if (next.joinsOf(target) < MAX_JOINS)
      next.change(number, 'RepairStarted', { joining: [target] });
    else deferredBackups = slot.backups.length;
  }
}

function isWanted(next: NextTable, id: string): boolean {
  return (next.roster.member(id)?.weight ?? 0) > 0;
}

/**
 * A member that was away and is back. It still has most of the slot, so only the differences are
 * sent.
 */
function returning(next: NextTable, number: number): string | undefined {
  return next
    .at(number)
    .away?.find(({ member }) => isWanted(next, member) && next.canTake(number, member))?.member;
}

function mayWait(next: NextTable, slot: Slot): boolean {
  const { copies, minCopies, repairAfterMs } = next.spec;
  const awaited = (slot.away ?? []).filter(
    ({ member, since }) =>
      isWanted(next, member) && next.wallMs - Date.parse(since) < repairAfterMs,
  );
  const inSync = inSyncOf(slot).length;
  return inSync >= minCopies && inSync + awaited.length >= copies;
}

/** A draining member ranks last but is not ruled out: a copy there is better than none. */
function substitute(next: NextTable, number: number): string | undefined {
  const { layout, roster } = next;
  const slot = next.at(number);
  return least(
    roster.members.map(({ id }) => id).filter((id) => next.canTake(number, id)),
    (id) => [
      layout.misfit(id, inSyncOf(slot)),
      layout.copyLoad(id, 1),
      layout.pairLoad(slot.primary, id),
    ],
  );
}
