import { holdersOf, inSyncOf } from '../../../core/cluster/table.ts';
import { least } from '../least.ts';
import { type Move, nextHandOver, nextMove, withPrimary } from '../placement/balance.ts';
import type { NextTable } from '../placement/next-table.ts';
import { mayTransfer } from '../placement/pins.ts';
import { isCooling, mayMove } from '../placement/round.ts';
import { MAX_JOINS } from '../recovery/repair.ts';

/** Moves use at most half of a member's joins, so that repairs always find room. */
const MAX_MOVES = MAX_JOINS / 2;

/**
 * A move adds a joining copy, promotes it once it is verified, and drops the old copy once the slot
 * serves again.
 */
export function advanceMoves(next: NextTable): void {
  for (const [number, slot] of next.slots.entries()) {
    if (!next.isServing(number)) continue;
    if (slot.joining.length > 0) promote(next, number);
    else if (inSyncOf(slot).length > next.spec.copies) dropSurplus(next, number);
    else if (
      slot.leaving !== undefined ||
      (slot.away && inSyncOf(slot).length === next.spec.copies)
    ) {
      // After a change of `copies`, `leaving` or `away` is out of date. An empty change drops it.
      next.change(number, 'CopiesPromoted', {});
    }
  }
}

function promote(next: NextTable, number: number): void {
  const slot = next.at(number);
  const verified = slot.joining.filter((id) =>
    next.roster.primaryReport(number, slot)?.verified.includes(id),
  );
  const [first] = verified;
  if (first === undefined) return;
  const grown = { primary: slot.primary, backups: [...slot.backups, ...verified] };
  const joining = slot.joining.filter((id) => !verified.includes(id));
  const primary = slot.leaving === slot.primary ? first : slot.primary;
  next.change(number, 'CopiesPromoted', { ...withPrimary(grown, primary), joining });
}

function dropSurplus(next: NextTable, number: number): void {
  const { layout } = next;
  const slot = next.at(number);
  const inSync = inSyncOf(slot);
  const rank = (id: string) => [
    -layout.misfit(id, inSync),
    id === slot.primary ? 1 : 0,
    -layout.copyLoad(id, -1),
  ];
  const leaving = slot.leaving ?? least(inSync, rank);
  if (leaving === slot.primary) {
    const successor = least(slot.backups, (id) => [layout.primaryLoad(id, 1)]) as string;
    next.change(number, 'PrimariesHandedOver', { ...withPrimary(slot, successor), leaving });
  } else {
    next.change(number, 'CopiesDropped', { backups: slot.backups.filter((id) => id !== leaving) });
  }
}

function startMove(next: NextTable, { number, from, to }: Move): void {
  next.change(number, 'MovesStarted', { joining: [to], leaving: from });
  next.fill.count(number, to, 1);
  next.fill.count(number, from, -1);
}

/** Moves copies off draining members, and apart where they share a failure domain and need not. */
export function moveMisfits(next: NextTable): void {
  const { layout, roster } = next;
  const wanted = roster.members.filter(({ weight }) => weight > 0).map(({ id }) => id);
  for (const [number, slot] of next.slots.entries()) {
    const holders = holdersOf(slot);
    if (holders.length < next.spec.copies || !next.isIdle(number)) continue;
    const moves = holders.flatMap((from) => {
      const staying = holders.filter((id) => id !== from);
      const misfit = layout.misfit(from, staying);
      if (misfit === 0) return [];
      return wanted
        .map((to) => ({ number, from, to, gain: misfit - layout.misfit(to, staying) }))
        .filter(({ to, gain }) => gain > 0 && next.canTake(number, to));
    });
    const move = least(moves, ({ from, to, gain }) => [
      -gain,
      mayMove(next, { number, from, to }) ? 0 : 1,
      layout.copyLoad(to, 1),
      -layout.copyLoad(from, -1),
      layout.pairLoad(slot.primary, to),
    ]);
    if (move && next.joinsOf(move.to) < MAX_MOVES) startMove(next, move);
  }
}

/**
 * Evens out copies, then primaries. While a member is missing the counts mislead, so this waits.
 */
export function rebalance(next: NextTable): void {
  const { layout, roster, spec } = next;
  const members = roster.members.filter(({ state }) => state !== 'down').map(({ id }) => id);
  const possible = Math.min(spec.copies, members.length);
  if (
    !members.every((id) => roster.isLive(id)) ||
    next.slots.some((slot) => inSyncOf(slot).length < possible)
  )
    return;

  const idle = new Set(
    [...next.slots.keys()].filter((number) => next.isIdle(number) && !isCooling(next, number)),
  );
  // The slots that the balancer has placed are the last to be chosen.
  const choose = (
    find: typeof nextMove,
    allowed: (next: NextTable, move: Move) => boolean,
  ): Move | undefined => {
    const may = (move: Move): boolean => idle.has(move.number) && allowed(next, move);
    return (
      find(layout, members, (move) => !next.at(move.number).balancedAt && may(move)) ??
      find(layout, members, may)
    );
  };
  for (;;) {
    const move = choose(nextMove, mayMove);
    if (!move) break;
    // Passing over the lightest member would give copies to others that they must give up again.
    if (next.joinsOf(move.to) >= MAX_MOVES) return;
    idle.delete(move.number);
    startMove(next, move);
  }

  // A choice among only some of the slots would have to be corrected later.
  if (next.steps.size > 0 || next.slots.some((slot) => slot.leaving !== undefined)) return;
  for (;;) {
    const move = choose(nextHandOver, mayTransfer);
    if (!move) break;
    idle.delete(move.number);
    next.change(move.number, 'PrimariesHandedOver', withPrimary(next.at(move.number), move.to));
  }
}
