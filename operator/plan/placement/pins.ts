import type { Pin } from '../../../core/cluster/table.ts';
import { holdersOf } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import { type Move, withPrimary } from './balance.ts';
import type { NextTable } from './next-table.ts';

/** Enough to balance a subtree within its pool, and few enough to keep the table small. */
const MAX_POOL_SLOTS = 64;

function membersOf({ roster }: NextTable, pool: string): string[] {
  return roster.members
    .filter((member) => member.pool === pool && member.state === 'active')
    .map(({ id }) => id);
}

/**
 * Half of the pool's share, taken in turn from what its members lead already. The rest stays free
 * to be moved.
 */
function chooseSlots(next: NextTable, pool: string, taken: Set<number>): number[] {
  const members = membersOf(next, pool);
  const free = [...next.slots.keys()].filter((number) => !taken.has(number));
  const led = members
    .flatMap((id) =>
      free
        .filter((number) => next.layout.at(number).primary === id)
        .map((number, turn) => ({ number, turn })),
    )
    .sort((left, right) => left.turn - right.turn)
    .map(({ number }) => number);
  const count = Math.min(MAX_POOL_SLOTS, Math.max(members.length, Math.ceil(led.length / 2)));
  return led.slice(0, count).sort((left, right) => left - right);
}

/**
 * The pins of the next table. A pool keeps the slots that it was first given, so that no directory
 * moves twice.
 */
export function choosePins(next: NextTable, before: Pin[]): Pin[] {
  const { pins: wishes } = next.spec;
  if (!wishes) return before;
  const kept = before.filter((pin) => wishes.some(({ pool }) => pool === pin.pool));
  const slotsByPool = new Map(kept.map(({ pool, slots }) => [pool, slots]));
  return wishes.flatMap(({ directory, pool }) => {
    const slots =
      slotsByPool.get(pool) ?? chooseSlots(next, pool, new Set([...slotsByPool.values()].flat()));
    if (slots.length === 0) return [];
    slotsByPool.set(pool, slots);
    return [{ directory, pool, slots }];
  });
}

export function poolsBySlot(pins: Pin[]): Map<number, string> {
  return new Map(pins.flatMap(({ pool, slots }) => slots.map((number) => [number, pool] as const)));
}

/**
 * False if it would take a pinned slot's primary, or a copy that could become that, out of its
 * pool.
 */
export function mayTransfer({ pinnedTo, roster }: NextTable, { number, from, to }: Move): boolean {
  const pool = pinnedTo.get(number);
  return (
    pool === undefined || roster.member(from)?.pool !== pool || roster.member(to)?.pool === pool
  );
}

/** Brings the primaries of pinned slots back to their pool, after a failover or a drain. */
export function keepPins(next: NextTable): void {
  const { layout, roster } = next;
  for (const [number, pool] of next.pinnedTo) {
    const slot = next.at(number);
    if (roster.member(slot.primary)?.pool === pool || !next.isIdle(number)) continue;
    const members = membersOf(next, pool);
    const backups = members.filter((id) => slot.backups.includes(id));
    const successor = least(backups, (id) => [layout.primaryLoad(id, 1)]);
    if (successor !== undefined) {
      next.change(number, 'PinsKept', withPrimary(slot, successor));
    } else if (holdersOf(slot).length === next.spec.copies) {
      const moves = holdersOf(slot)
        .flatMap((from) => members.map((to) => ({ number, from, to })))
        .filter((move) => next.canTake(number, move.to) && layout.keepsApart(move));
      const move = least(moves, ({ from, to }) => [
        from === slot.primary ? 0 : 1,
        layout.copyLoad(to, 1),
      ]);
      if (move) next.change(number, 'PinsKept', { joining: [move.to], leaving: move.from });
    }
  }
}
