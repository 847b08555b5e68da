import { inSyncOf, type Slot } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import type { Roster } from '../placement/membership.ts';
import type { NextTable, Step } from '../placement/next-table.ts';

/**
 * The copies reported damaged in their slot's current epoch, with the reason, by slot number and
 * member.
 */
export function damageOf(roster: Roster, slots: Slot[]): Map<number, Map<string, string>> {
  const damage = new Map<number, Map<string, string>>();
  const reported = roster.members.flatMap(({ id }) => roster.reportOf(id)?.damaged ?? []);
  for (const { slot, epoch, member, reason } of reported) {
    if (slots[slot]?.epoch === epoch)
      damage.set(slot, (damage.get(slot) ?? new Map()).set(member, reason));
  }
  return damage;
}

/** Takes out every copy that would stall its slot. These steps wait for nothing. */
export function failOver(next: NextTable): void {
  const damage = damageOf(next.roster, next.slots);
  for (const number of next.slots.keys())
    takeOut(next, number, [...(damage.get(number)?.keys() ?? [])]);
}

function choosePrimary(
  { roster, layout }: NextTable,
  slot: Slot,
  sound: string[],
): string | undefined {
  const live = sound.filter((id) => roster.isLive(id));
  const reach = (id: string): number => live.filter((other) => !roster.areCutOff(id, other)).length;
  // A primary that is cut off from backups that reach each other is the one at fault.
  if (sound.includes(slot.primary) && live.every((id) => reach(id) <= reach(slot.primary)))
    return slot.primary;
  return least(live, (id) => [-reach(id), id === slot.leaving ? 1 : 0, layout.primaryLoad(id, 1)]);
}

function takeOut(next: NextTable, number: number, damaged: string[]): void {
  const { roster } = next;
  const slot = next.at(number);
  const inSync = inSyncOf(slot);
  const sound = inSync.filter((id) => !roster.isGone(id) && !damaged.includes(id));
  const primary = choosePrimary(next, slot, sound);
  // Unless a good copy is known to live, any of those named may turn out to be the only one.
  if (primary === undefined || !roster.isLive(primary)) return;

  const reached = (id: string): boolean => !roster.isGone(id) && !roster.areCutOff(primary, id);
  const returns = (id: string): boolean =>
    inSync.includes(id) || (slot.away ?? []).some(({ member }) => member === id);
  const fillable = (id: string): boolean =>
    reached(id) && roster.hasRoom(id, { returns: returns(id) });
  const backups = sound.filter((id) => id !== primary && reached(id));
  const removed = inSync.filter((id) => id !== primary && !backups.includes(id));
  const stillJoining = slot.joining.filter((id) => fillable(id) && !damaged.includes(id));
  if (removed.length === 0 && stillJoining.length === slot.joining.length) return;

  const healing = removed.filter((id) => damaged.includes(id) && fillable(id));
  const since = new Date(next.wallMs).toISOString();
  const away = [...(slot.away ?? []), ...removed.map((member) => ({ member, since }))];
  let step: Step = primary === slot.primary ? 'CopiesTakenOut' : 'FailedOver';
  if (damaged.length > 0) step = 'CopiesDamaged';
  next.change(number, step, { primary, backups, joining: [...stillJoining, ...healing], away });
}
