import type { BalancerSpec } from '../api/balancing.ts';
import { type Move, withPrimary } from './balance.ts';
import type { Draft } from './draft.ts';
import { mayTransfer } from './pins.ts';

/** A member that sheds stops this far below `fullPercent`, and none is filled further. */
const MARGIN_PERCENT = 5;

export const comfortableFill = ({ fullPercent }: BalancerSpec): number => (fullPercent - MARGIN_PERCENT) / 100;

/** The distance counts both ways, so that a clock that was set back does not stop the balancer. */
export function isWithinCooldown({ wallMs, spec }: Draft, at: string | undefined): boolean {
  return at !== undefined && Math.abs(wallMs - Date.parse(at)) < (spec.balancer?.cooldownSeconds ?? 0) * 1000;
}

export const isCooling = (draft: Draft, number: number): boolean =>
  isWithinCooldown(draft, draft.slots[number]?.balancedAt);

/** Whether a copy may be moved, when nothing forces that. */
export function mayMove(draft: Draft, move: Move): boolean {
  const { number, to } = move;
  const { balancer } = draft.spec;
  const fits = !balancer || draft.fill.of(to, number, 1) <= comfortableFill(balancer);
  return fits && mayTransfer(draft, move) && draft.canTake(number, to);
}

/** The moves that the balancer chooses for one table, within its budgets. */
export class Round {
  readonly moves: Move[] = [];
  bytes = 0;
  readonly #draft: Draft;
  readonly #spec: BalancerSpec;
  readonly #taken = new Set<number>();

  constructor(draft: Draft, spec: BalancerSpec) {
    this.#draft = draft;
    this.#spec = spec;
  }

  /** Nothing else is going on, so what the members report is what the table will stay like. */
  static mayBegin(draft: Draft): boolean {
    const isWhole = (number: number): boolean => draft.isIdle(number) && draft.at(number).away === undefined;
    return draft.steps.size === 0 && [...draft.slots.keys()].every(isWhole);
  }

  get handOvers(): number {
    return this.moves.filter((move) => this.isHandOver(move)).length;
  }

  isHandOver({ number, from, to }: Move): boolean {
    const { primary, backups } = this.#draft.at(number);
    return primary === from && backups.includes(to);
  }

  isOpen(number: number): boolean {
    return this.moves.length < this.#spec.movesPerRound && !this.#taken.has(number) && !isCooling(this.#draft, number);
  }

  allows(move: Move): boolean {
    const draft = this.#draft;
    if (this.isHandOver(move)) return mayTransfer(draft, move);
    const affordable = this.bytes === 0 || this.bytes + draft.fill.bytesOf(move.number) <= this.#spec.bytesPerRound;
    return affordable && draft.layout.keepsApart(move) && mayMove(draft, move);
  }

  add(move: Move): void {
    this.moves.push(move);
    this.#taken.add(move.number);
    if (this.isHandOver(move)) return;
    this.bytes += this.#draft.fill.bytesOf(move.number);
    this.#draft.fill.count(move.number, move.from, -1);
    this.#draft.fill.count(move.number, move.to, 1);
  }

  commit(): void {
    const draft = this.#draft;
    const balancedAt = new Date(draft.wallMs).toISOString();
    for (const move of this.moves) {
      const { number, from, to } = move;
      const slot = draft.at(number);
      const handOver = this.isHandOver(move);
      const gained = { copies: handOver ? 0 : 1, primaries: slot.primary === from ? 1 : 0 };
      draft.tilt(to, gained.copies, gained.primaries);
      draft.tilt(from, -gained.copies, -gained.primaries);
      const changes = handOver ? withPrimary(slot, to) : { joining: [to], leaving: from };
      draft.change(number, 'Balanced', { ...changes, balancedAt });
    }
  }
}
