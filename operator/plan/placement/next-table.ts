import type { Pin } from '../../../core/cluster/table.ts';
import {
  holdersOf,
  inSyncOf,
  type Member,
  type Slot,
  type Table,
} from '../../../core/cluster/table.ts';
import { invariant } from '../../../core/errors.ts';
import type { PlanEvent, TierObservation, TierSpec } from '../observation.ts';
import { Fill } from './capacity.ts';
import { destinationOf, Layout } from './layout.ts';
import type { Roster } from './membership.ts';
import { choosePins, poolsBySlot } from './pins.ts';

export type Step =
  | 'FailedOver'
  | 'CopiesTakenOut'
  | 'CopiesDamaged'
  | 'LossAccepted'
  | 'LossClosed'
  | 'CopiesPromoted'
  | 'CopiesDropped'
  | 'RepairStarted'
  | 'MovesStarted'
  | 'PrimariesHandedOver'
  | 'PinsKept'
  | 'Balanced';

/**
 * The slots of the next table. Each takes at most one step, since each step must be seen to work
 * before the next.
 */
export class NextTable {
  readonly spec: TierSpec;
  readonly wallMs: number;
  readonly roster: Roster;
  readonly slots: Slot[];
  /** As it will be once the moves under way are done. */
  readonly layout: Layout;
  readonly fill: Fill;
  readonly pins: Pin[];
  /** The pool of each pinned slot. */
  readonly pinnedTo: Map<number, string>;
  /** The balancer's own, which have figures. */
  readonly events: PlanEvent[] = [];
  readonly steps = new Map<number, Step>();
  readonly #joins = new Map<string, { count: number; bytes: number }>();

  constructor(observation: TierObservation, table: Table, roster: Roster) {
    this.spec = observation.spec;
    this.wallMs = observation.wallMs;
    this.roster = roster;
    this.slots = [...table.slots];
    this.layout = new Layout(roster.members);
    for (const [number, slot] of this.slots.entries()) {
      this.layout.place(number, destinationOf(slot));
      for (const id of slot.joining) this.#countJoin(number, id);
    }
    this.fill = new Fill(observation, this.slots, roster, this.layout);
    this.pins = choosePins(this, table.pins ?? []);
    this.pinnedTo = poolsBySlot(this.pins);
  }

  at(number: number): Slot {
    return this.slots[number] as Slot;
  }

  /**
   * Its primary serves in this epoch and all its copies answer, so it may take a voluntary step.
   */
  isServing(number: number): boolean {
    const slot = this.at(number);
    // The `acceptLoss` mark shows that the user's order was carried out. Any step would clear it,
    // so none is taken until the order is withdrawn.
    if (slot.acceptLoss && this.spec.acceptLoss.includes(slot.primary)) return false;
    const serving = this.roster.primaryReport(number, slot)?.serving ?? false;
    return serving && holdersOf(slot).every((id) => this.roster.isLive(id));
  }

  /** It is serving and in no move. */
  isIdle(number: number): boolean {
    const { joining, leaving } = this.at(number);
    return joining.length === 0 && leaving === undefined && this.isServing(number);
  }

  joinsOf(id: string): number {
    return this.#joins.get(id)?.count ?? 0;
  }

  canTake(number: number, id: string): boolean {
    const holders = holdersOf(this.at(number));
    const disk = this.roster.reportOf(id)?.disk;
    const returns = this.at(number).away?.some(({ member }) => member === id) ?? false;
    if (
      !disk ||
      !this.roster.hasRoom(id, { returns }) ||
      holders.includes(id) ||
      !this.roster.isLive(id)
    )
      return false;
    // A copy that filled the disk would be taken out, deleted, and begun again for ever.
    const room = disk.freeBytes - disk.reserveBytes - (this.#joins.get(id)?.bytes ?? 0);
    return (
      (returns || room >= this.#bytesOf(number)) &&
      !holders.some((holder) => this.roster.areCutOff(holder, id))
    );
  }

  change(number: number, step: Step, changes: Partial<Omit<Slot, 'epoch'>>): void {
    const before = this.at(number);
    const { primary, backups, joining, leaving, away, balancedAt } = { ...before, ...changes };
    const slot: Slot = { epoch: before.epoch + 1, primary, backups, joining };
    const inSync = inSyncOf(slot);
    if (leaving && inSync.includes(leaving) && holdersOf(slot).length > this.spec.copies)
      slot.leaving = leaving;
    const missed =
      away?.filter(({ member }) => !inSync.includes(member)).slice(-this.spec.copies) ?? [];
    if (missed.length > 0 && inSync.length < this.spec.copies) slot.away = missed;
    if (changes.acceptLoss) slot.acceptLoss = true;
    if (balancedAt) slot.balancedAt = balancedAt;

    const trusted = [
      ...inSyncOf(before),
      ...(this.roster.primaryReport(number, before)?.verified ?? []),
    ];
    invariant(!this.steps.has(number), 'a slot takes one step per table');
    invariant(
      slot.acceptLoss || inSync.every((id) => trusted.includes(id)),
      'only a verified copy becomes in sync',
    );
    for (const id of joining) if (!before.joining.includes(id)) this.#countJoin(number, id);
    this.slots[number] = slot;
    this.steps.set(number, step);
    this.layout.place(number, destinationOf(slot));
  }

  /** Records that the balancer gave slots to a member, or took them. */
  addTilt(id: string, { copies, primaries }: { copies: number; primaries: number }): void {
    const member = this.roster.member(id) as Member;
    member.tilt = {
      copies: (member.tilt?.copies ?? 0) + copies,
      primaries: (member.tilt?.primaries ?? 0) + primaries,
    };
  }

  #bytesOf(number: number): number {
    return this.roster.primaryReport(number, this.at(number))?.bytes ?? 0;
  }

  #countJoin(number: number, id: string): void {
    const { count, bytes } = this.#joins.get(id) ?? { count: 0, bytes: 0 };
    this.#joins.set(id, { count: count + 1, bytes: bytes + this.#bytesOf(number) });
  }
}
