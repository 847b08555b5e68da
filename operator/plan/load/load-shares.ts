import type { Member } from '../../../core/cluster/table.ts';
import type { BalancerSpec } from '../../api/balancing.ts';
import { type LoadSample, lasts, spansWindow } from '../samples.ts';
import { add, meanOf, sum } from '../totals.ts';
import { judgeQueues, type Queues, SWAMPED_RATE } from './queues.ts';

/**
 * Servers smooth their rates, so a burst leaves a tail. A load that has fallen to this part of its
 * mean is taken for such a tail, and is no overload.
 */
const FADING = 0.5;

/**
 * How loaded each member is for its weight. Samples are kept by slot and judged under the placement
 * that is given, so the history stays true across moves.
 */
export class Pressure {
  /** Over the later half of the window. */
  readonly slotLoads: Map<number, number>;
  /**
   * Over the earlier half. Slots are chosen by these figures and their effect is estimated from the
   * later ones, because a slot that is chosen for a high figure tends to have less load than that.
   */
  readonly earlierSlotLoads: Map<number, number>;
  readonly members: string[];
  readonly queues: Queues;
  /** A member's fair share of the load is this times its weight. */
  readonly #loadPerWeight: number;
  readonly #weights = new Map<string, number>();
  readonly #history: Map<string, number>[];
  readonly #loads: Map<string, number>;
  readonly #spec: BalancerSpec;
  readonly #spansWindow: boolean;

  constructor(
    samples: LoadSample[],
    members: Member[],
    primaryOf: (slot: number) => string,
    spec: BalancerSpec,
  ) {
    this.#spec = spec;
    this.#spansWindow = spansWindow(samples, spec);
    const active = members.filter(({ state }) => state === 'active');
    this.members = active.map(({ id }) => id);
    this.queues = judgeQueues(samples, active, spec);
    for (const { id, weight } of active)
      this.#weights.set(id, weight / (this.queues.slow.get(id) ?? 1));
    this.#history = samples.map((sample) => {
      const loads = new Map(this.members.map((id) => [id, sample.members.get(id)?.asReader ?? 0]));
      for (const [slot, rate] of sample.slots) add(loads, primaryOf(slot), rate);
      return loads;
    });
    const half = Math.floor(samples.length / 2);
    this.slotLoads = meanOf(samples.slice(half).map(({ slots }) => slots));
    this.earlierSlotLoads = meanOf(samples.slice(0, half).map(({ slots }) => slots));
    this.#loads = meanOf(this.#history.slice(half));
    this.#loadPerWeight = sum(this.#loads.values()) / sum(this.#weights.values());
  }

  loadOf(id: string): number {
    return this.#loads.get(id) ?? 0;
  }

  shareOf(id: string): number {
    return this.#loadPerWeight * (this.#weights.get(id) ?? 0);
  }

  /** 1 for a member that carries exactly its share. */
  ratioOf(id: string, change = 0): number {
    return (this.loadOf(id) + change) / this.shareOf(id) || 0;
  }

  /** The members that were above this ratio and above the floor throughout the window. */
  overloaded(ratio: number): string[] {
    if (!this.#spansWindow) return [];
    const totalWeight = sum(this.#weights.values());
    const totals = this.#history.map((loads) => sum(loads.values()));
    return this.members.filter((id) => {
      const loads = this.#history.map((sample) => sample.get(id) ?? 0);
      const part = (this.#weights.get(id) as number) / totalWeight;
      const floor =
        this.#spec.minRequestsPerSecond * (this.queues.swamped.has(id) ? SWAMPED_RATE : 1);
      const fading = (loads.at(-1) as number) < (FADING * sum(loads)) / loads.length;
      return (
        !fading &&
        lasts(
          loads.map((load, at) => load >= floor && load > ratio * part * (totals[at] as number)),
        )
      );
    });
  }

  shift(load: number, from: string, to: string): void {
    add(this.#loads, from, -load);
    add(this.#loads, to, load);
  }
}
