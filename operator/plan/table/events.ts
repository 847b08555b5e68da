import { featureLevelOf } from '../../../core/cluster/feature-level.ts';
import type { Member, Table } from '../../../core/cluster/table.ts';
import type { PlanEvent } from '../observation.ts';
import type { Step } from '../placement/next-table.ts';

/** The steps that only continue a move are left out. */
const STEP_EVENTS: Partial<Record<Step, [PlanEvent['type'], string]>> = {
  FailedOver: ['Warning', 'promoted a backup, since the primary is down, stopping or cut off'],
  CopiesTakenOut: ['Warning', 'took out a copy that is down, stopping, cut off or out of space'],
  CopiesDamaged: ['Warning', 'took out a damaged copy, to refill it from a good one'],
  LossAccepted: ['Warning', 'went on without the lost copies, as ordered'],
  RepairStarted: ['Normal', 'began to fill a missing copy'],
  MovesStarted: [
    'Normal',
    'began to move a copy, to drain a member, part failure domains or follow weights',
  ],
  PrimariesHandedOver: ['Normal', 'handed the primary role to a backup, to follow weights'],
  PinsKept: ['Normal', 'began to bring a pinned slot back to its pool'],
};

function memberEvent(before: Member | undefined, now: Member): PlanEvent | undefined {
  const who = `${now.name} (member ${now.id})`;
  if (!before)
    return {
      type: 'Normal',
      reason: 'MemberJoined',
      message: `${who} joined with weight ${now.weight}`,
    };
  if (before.state === now.state) return undefined;
  if (now.state === 'down')
    return { type: 'Warning', reason: 'MemberDown', message: `${who} does not answer` };
  if (now.state === 'draining')
    return { type: 'Normal', reason: 'MemberDraining', message: `${who} is draining` };
  return { type: 'Normal', reason: 'MemberActive', message: `${who} takes slots again` };
}

export function eventsOf(before: Table | undefined, next: Table, steps: Step[]): PlanEvent[] {
  const earlier = new Map(before?.members.map((member) => [member.id, member]));
  const events = next.members.flatMap(
    (member) => memberEvent(earlier.get(member.id), member) ?? [],
  );
  for (const { id } of next.members) earlier.delete(id);
  for (const { id, name } of earlier.values()) {
    events.push({
      type: 'Normal',
      reason: 'MemberRemoved',
      message: `${name} (member ${id}) is gone and held nothing`,
    });
  }
  for (const [reason, [type, what]] of Object.entries(STEP_EVENTS)) {
    const count = steps.filter((step) => step === reason).length;
    const where = `${next.tier} table ${next.version}, ${count} of ${next.slots.length} slots`;
    if (count > 0) events.push({ type, reason, message: `${where}: ${what}` });
  }
  // All three tables get the level, and one event is enough.
  if (next.tier === 'index' && featureLevelOf(next) > featureLevelOf(before)) {
    const message = `the feature level is now ${featureLevelOf(next)}; releases that lack it can no longer run this cluster`;
    events.push({ type: 'Normal', reason: 'FeatureLevelRaised', message });
  }
  return events;
}
