import type { BalancerSpec } from '../../api/balancing.ts';
import { countOf } from '../findings.ts';
import { least } from '../least.ts';
import type { Move } from '../placement/balance.ts';
import type { NextTable } from '../placement/next-table.ts';
import { comfortableFill, Round } from '../placement/round.ts';

const percent = (fill: number): number => Math.round(fill * 100);

/**
 * The smallest slot that is enough, or else the largest, to the emptiest member that has room for
 * it.
 */
function nextRelief(
  { fill, layout, roster }: NextTable,
  round: Round,
  from: string,
  goal: number,
): Move | undefined {
  const targets = roster.members.filter(({ state }) => state === 'active').map(({ id }) => id);
  targets.sort((left, right) => fill.of(left) - fill.of(right));
  const moves = [...layout.slotsOf(from)].flatMap((number) => {
    if (!round.isOpen(number) || fill.of(from, number, -1) === fill.of(from)) return [];
    const to = targets.find(
      (id) => !layout.slotsOf(id).has(number) && round.allows({ number, from, to: id }),
    );
    return to === undefined ? [] : [{ number, from, to }];
  });
  return least(moves, ({ number }) => {
    const left = fill.of(from, number, -1);
    return left <= goal ? [0, -left] : [1, left];
  });
}

/** Moves copies off the members that hold too much for their capacity. */
export function shedData(next: NextTable, spec: BalancerSpec): void {
  const { fill, roster } = next;
  const crowded = roster.members.filter(({ id }) => fill.of(id) > spec.fullPercent / 100);
  if (crowded.length === 0 || !Round.mayBegin(next)) return;
  const round = new Round(next, spec);
  const goal = comfortableFill(spec);
  for (const { id, name } of crowded) {
    const fullPercent = percent(fill.of(id));
    const movesBefore = round.moves.length;
    const bytesBefore = round.bytes;
    while (fill.of(id) > goal) {
      const move = nextRelief(next, round, id, goal);
      if (!move) break;
      round.add(move);
    }
    const moves = round.moves.length - movesBefore;
    const bytes = round.bytes - bytesBefore;
    if (moves === 0) continue;
    const figures = { fullPercent, expectedPercent: percent(fill.of(id)), moves, bytes };
    const action = `moving ${countOf(moves, 'slot')} of ${bytes} bytes leaves ${figures.expectedPercent}%`;
    const message = `${name} holds ${fullPercent}% of its capacity; ${action}`;
    next.events.push({ type: 'Normal', reason: 'CapacityBalanced', message, figures });
  }
  round.commit();
}
