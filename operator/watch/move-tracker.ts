import { type MoveStatus, movesIn } from '../../core/admin/load-status.ts';
import type { Report } from '../../core/cluster/report.ts';
import type { Role, Slot, Table } from '../../core/cluster/table.ts';
import { BYTES_PER_ENTRY } from '../plan/placement/capacity.ts';

export interface TrackedMove extends MoveStatus {
  /**
   * `waiting` for its turn or its servers, `copying`, or `finishing` once the new copy is whole.
   */
  step: 'waiting' | 'copying' | 'finishing';
  /** The most that one attempt has sent. */
  sentBytes: number;
  /** An estimate. A copy that was only away needs less. */
  sizeBytes: number;
  /** When this operator first saw it, and last saw it get on, by the monotonic clock. */
  startedAtMs: number;
  advancedAtMs: number;
}

interface Tracked extends TrackedMove {
  epoch: number;
  primary: string;
}

const keyOf = ({ tier, slot, from }: MoveStatus): string => `${tier} ${slot} ${from}`;

function follow(
  move: MoveStatus,
  slot: Slot,
  report: Report | undefined,
  before: Tracked | undefined,
  nowMs: number,
): Tracked {
  const { epoch, primary } = slot;
  const isThis = (each: { slot: number; epoch: number }): boolean =>
    each.slot === move.slot && each.epoch === epoch;
  const led = report?.primaries.find(isThis);
  const sent = report?.fills.filter(isThis).map(({ sentBytes }) => sentBytes) ?? [];
  // Each epoch starts its count afresh.
  const sentBefore = before?.epoch === epoch ? before.sentBytes : 0;
  const sentBytes = Math.max(sentBefore, ...sent);
  const whole = slot.joining.every((id) => led?.verified.includes(id));
  let step: TrackedMove['step'] = sentBytes > 0 ? 'copying' : 'waiting';
  if (whole) step = 'finishing';
  const advanced = !before || sentBytes > sentBefore || (whole && before.step !== 'finishing');
  return {
    ...move,
    // The table forgets where a copy went once it is in sync.
    to: move.to.length > 0 ? move.to : (before?.to ?? []),
    epoch,
    primary,
    step,
    sentBytes,
    sizeBytes: led ? led.bytes + led.entries * BYTES_PER_ENTRY : (before?.sizeBytes ?? 0),
    startedAtMs: before?.startedAtMs ?? nowMs,
    advancedAtMs: advanced ? nowMs : before.advancedAtMs,
  };
}

/** Follows the moves and repairs under way, to tell a slow one from one that is stuck. */
export class MoveTracker {
  /** How many have ended since nothing was moving. */
  ended = 0;
  #moves = new Map<string, Tracked>();

  get underWay(): TrackedMove[] {
    return [...this.#moves.values()];
  }

  update(tables: Table[], reports: ReadonlyMap<string, Report>, nowMs: number): void {
    const moves = new Map<string, Tracked>();
    for (const table of tables) {
      for (const move of movesIn(table)) {
        const slot = table.slots[move.slot] as Slot;
        moves.set(
          keyOf(move),
          follow(move, slot, reports.get(slot.primary), this.#moves.get(keyOf(move)), nowMs),
        );
      }
    }
    // A server fills a few copies at a time. The others are not stuck while those get on.
    const copied = [...moves.values()].filter(
      ({ step, advancedAtMs }) => step !== 'waiting' && advancedAtMs === nowMs,
    );
    const busy = new Set(copied.map(({ primary }) => primary));
    for (const move of moves.values())
      if (move.step !== 'finishing' && busy.has(move.primary)) move.advancedAtMs = nowMs;
    this.ended =
      moves.size === 0
        ? 0
        : this.ended + [...this.#moves.keys()].filter((key) => !moves.has(key)).length;
    this.#moves = moves;
  }

  /** The longest that a move of the tier has not got on; 0 if nothing moves. */
  longestStallMs(tier: Role, nowMs: number): number {
    return Math.max(
      0,
      ...this.underWay.flatMap((move) => (move.tier === tier ? nowMs - move.advancedAtMs : [])),
    );
  }
}
