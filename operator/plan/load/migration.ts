import type { BalancerSpec } from '../../api/balancing.ts';
import { countOf } from '../findings.ts';
import { least } from '../least.ts';
import type { Move } from '../placement/balance.ts';
import type { NextTable } from '../placement/next-table.ts';
import { isWithinCooldown, Round } from '../placement/round.ts';
import type { LoadSample } from '../samples.ts';
import { Pressure } from './load-shares.ts';

const ROUNDS_PER_WINDOW = 3;
/**
 * A round's estimates are rough. So for this many windows after a round, half the tolerance is
 * enough to start another.
 */
const FOLLOW_UP_WINDOWS = 3;

export const rounded = (ratio: number): number => Math.round(ratio * 100) / 100;

/**
 * A hand-over copies nothing, so it comes first. Then the busiest slot that fits, so that few have
 * to move.
 */
function nextShift(
  next: NextTable,
  round: Round,
  pressure: Pressure,
  from: string,
  goal: number,
): Move | undefined {
  const loadOf = (number: number): number => pressure.slotLoads.get(number) as number;
  const rankOf = (number: number): number => pressure.earlierSlotLoads.get(number) ?? 0;
  const slots = [...pressure.slotLoads.keys()]
    .filter((number) => next.at(number).primary === from && round.isOpen(number))
    .sort((left, right) => rankOf(right) - rankOf(left) || loadOf(right) - loadOf(left));
  // A slow member looks lightly loaded as soon as slots have been taken from it, so it gets none
  // back during the cooldown. The exception is a swamped donor, which shows that too many were
  // taken.
  const isSpared = (id: string): boolean =>
    pressure.queues.swamped.has(id) ||
    (!pressure.queues.swamped.has(from) && isWithinCooldown(next, next.roster.member(id)?.slowAt));
  const targets = pressure.members
    .filter((id) => pressure.ratioOf(id) < 1 && !isSpared(id))
    .sort((left, right) => pressure.ratioOf(left) - pressure.ratioOf(right));
  const moves = slots.flatMap((number) => targets.map((to) => ({ number, from, to })));
  const arriving = ({ number, to }: Move): number => pressure.ratioOf(to, loadOf(number));
  const peak = (move: Move): number =>
    Math.max(arriving(move), pressure.ratioOf(from, -loadOf(move.number)));
  // Slots with a negligible load would use up the round's budget and change nothing.
  const crumb = (pressure.loadOf(from) - pressure.shareOf(from)) / next.slots.length;
  const helpful = moves.filter(
    (move) => loadOf(move.number) > crumb && peak(move) < pressure.ratioOf(from),
  );
  const fitting = helpful.filter((move) => arriving(move) <= goal);
  return (
    fitting.find((move) => round.isHandOver(move) && round.allows(move)) ??
    fitting.find((move) => round.allows(move)) ??
    least(
      helpful.filter((move) => round.allows(move)),
      (move) => [peak(move), round.isHandOver(move) ? 0 : 1],
    )
  );
}

/** Evens out a lasting overload, if moving slots would lower the highest load. */
export function spreadLoad(next: NextTable, spec: BalancerSpec, samples: LoadSample[]): void {
  const lastRoundMs = Math.max(
    ...next.slots.map(({ balancedAt }) => Date.parse(balancedAt ?? '') || -Infinity),
  );
  // The distance counts both ways, so that a clock that was set back does not stop the balancer.
  const windows = Math.abs(next.wallMs - lastRoundMs) / (spec.sustainSeconds * 1000);
  const tolerance = spec.tolerancePercent / 100;
  const pressure = new Pressure(
    samples,
    next.roster.members,
    (number) => next.layout.at(number).primary,
    spec,
  );
  const donors = new Set(
    pressure.overloaded(1 + (windows < FOLLOW_UP_WINDOWS ? tolerance / 2 : tolerance)),
  );
  // If taking slots from one slow member made another look slow, the whole tier is at its limit. So
  // the second is not relieved in turn.
  const relieved = next.roster.members
    .filter(({ slowAt }) => isWithinCooldown(next, slowAt))
    .map(({ id }) => id);
  for (const id of pressure.queues.slow.keys())
    if (relieved.length > 0 && !relieved.includes(id)) donors.delete(id);
  if (donors.size === 0 || windows < 1 / ROUNDS_PER_WINDOW || !Round.mayBegin(next)) return;

  const busiestOf = (ids: Iterable<string>): string =>
    least(ids, (id) => [-pressure.ratioOf(id)]) as string;
  const busiest = busiestOf(pressure.members);
  const ratio = pressure.ratioOf(busiest);
  const requestsPerSecond = Math.round(pressure.loadOf(busiest));
  const goal = 1 + tolerance / 8;
  const round = new Round(next, spec);
  while (donors.size > 0) {
    const from = busiestOf(donors);
    const move =
      pressure.ratioOf(from) > goal ? nextShift(next, round, pressure, from, goal) : undefined;
    if (move) {
      round.add(move);
      pressure.shift(pressure.slotLoads.get(move.number) as number, from, move.to);
    } else donors.delete(from);
  }
  const expected = pressure.ratioOf(busiestOf(pressure.members));
  // A round that its budget cut short is continued by the next.
  const enough = round.moves.length === spec.movesPerRound ? 0 : tolerance / 8;
  if (expected >= ratio - enough) return;

  const { handOvers, bytes } = round;
  const moves = round.moves.length - handOvers;
  const figures = {
    requestsPerSecond,
    ratio: rounded(ratio),
    expectedRatio: rounded(expected),
    handOvers,
    moves,
    bytes,
  };
  const cause = `${next.roster.nameOf(busiest)} serves ${requestsPerSecond} requests/s, ${figures.ratio} times its share`;
  const action = `handing over ${countOf(handOvers, 'slot')} and moving ${moves} of ${bytes} bytes`;
  const message = `${cause}; ${action} brings the highest to ${figures.expectedRatio}`;
  next.events.push({ type: 'Normal', reason: 'LoadBalanced', message, figures });
  round.commit();
  for (const member of next.roster.members) {
    const isRelieved = round.moves.some(({ from }) => from === member.id);
    if (isRelieved && pressure.queues.slow.has(member.id))
      member.slowAt = new Date(next.wallMs).toISOString();
  }
}
