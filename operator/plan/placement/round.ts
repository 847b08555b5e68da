import type { BalancerSpec } from '../../api/balancing.ts';
import { type Move, withPrimary } from './balance.ts';
import type { NextTable } from './next-table.ts';
import { mayTransfer } from './pins.ts';

/** A member that sheds stops this far below `fullPercent`, and none is filled further. */
const MARGIN_PERCENT = 5;

export const comfortableFill = ({ fullPercent }: BalancerSpec): number =>
  (fullPercent - MARGIN_PERCENT) / 100;

/** The distance counts both ways, so that a clock that was set back does not stop the balancer. */
export function isWithinCooldown({ wallMs, spec }: NextTable, at: string | undefined): boolean {
  return (
    at !== undefined &&
    Math.abs(wallMs - Date.parse(at)) < (spec.balancer?.cooldownSeconds ?? 0) * 1000
  );
}

export const isCooling = (next: NextTable, number: number): boolean =>
  isWithinCooldown(next, next.slots[number]?.balancedAt);

/** Whether a copy may be moved, when nothing forces that. */
export function mayMove(next: NextTable, move: Move): boolean {
  const { number, to } = move;
  const { balancer } = next.spec;
  const fits = !balancer || next.fill.of(to, number, 1) <= comfortableFill(balancer);
  return fits && mayTransfer(next, move) && next.canTake(number, to);
}

/** The moves that the balancer chooses for one table, within its budgets. */
export class Round {
  readonly moves: Move[] = [];
  bytes = 0;
  readonly #next: NextTable;
  readonly #spec: BalancerSpec;
  readonly #taken = new Set<number>();

  constructor(next: NextTable, spec: BalancerSpec) {
    this.#next = next;
    this.#spec = spec;
  }

  /**
   * A round begins only when nothing else is going on, so that the members' reports describe the
   * table as it will stay.
   */
  static mayBegin(next: NextTable): boolean {
    const isWhole = (number: number): boolean =>
      next.isIdle(number) && next.at(number).away === undefined;
    return next.steps.size === 0 && [...next.slots.keys()].every(isWhole);
  }

  get handOvers(): number {
    return this.moves.filter((move) => this.isHandOver(move)).length;
  }

  isHandOver({ number, from, to }: Move): boolean {
    const { primary, backups } = this.#next.at(number);
    return primary === from && backups.includes(to);
  }

  isOpen(number: number): boolean {
    return (
      this.moves.length < this.#spec.movesPerRound &&
      !this.#taken.has(number) &&
      !isCooling(this.#next, number)
    );
  }

  allows(move: Move): boolean {
    const next = this.#next;
    if (this.isHandOver(move)) return mayTransfer(next, move);
    const affordable =
      this.bytes === 0 || this.bytes + next.fill.bytesOf(move.number) <= this.#spec.bytesPerRound;
    return affordable && next.layout.keepsApart(move) && mayMove(next, move);
  }

  add(move: Move): void {
    this.moves.push(move);
    this.#taken.add(move.number);
    if (this.isHandOver(move)) return;
    this.bytes += this.#next.fill.bytesOf(move.number);
    this.#next.fill.count(move.number, move.from, -1);
    this.#next.fill.count(move.number, move.to, 1);
  }

  commit(): void {
    const next = this.#next;
    const balancedAt = new Date(next.wallMs).toISOString();
    for (const move of this.moves) {
      const { number, from, to } = move;
      const slot = next.at(number);
      const handOver = this.isHandOver(move);
      const gained = { copies: handOver ? 0 : 1, primaries: slot.primary === from ? 1 : 0 };
      next.addTilt(to, gained);
      next.addTilt(from, { copies: -gained.copies, primaries: -gained.primaries });
      const changes = handOver ? withPrimary(slot, to) : { joining: [to], leaving: from };
      next.change(number, 'Balanced', { ...changes, balancedAt });
    }
  }
}
