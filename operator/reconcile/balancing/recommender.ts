import type { Clock } from '../../../core/environment.ts';
import type { BalancerSpec } from '../../api/balancing.ts';
import type { PlanEvent } from '../../plan/observation.ts';

const REPEAT_MS = 60_000;

/**
 * Turns what the balancer would do into Events. Advice that is not taken stays true, so it is
 * repeated slowly.
 */
export class Recommender {
  readonly #clock: Clock;
  readonly #record: (event: PlanEvent) => void;
  readonly #givenAtMs = new Map<string, number>();

  constructor(clock: Clock, record: (event: PlanEvent) => void) {
    this.#clock = clock;
    this.#record = record;
  }

  recommend({ mode }: BalancerSpec, event: PlanEvent): void {
    const nowMs = this.#clock.monotonicMs();
    if (
      mode !== 'Recommend' ||
      nowMs - (this.#givenAtMs.get(event.reason) ?? -Infinity) < REPEAT_MS
    )
      return;
    this.#givenAtMs.set(event.reason, nowMs);
    this.#record({
      ...event,
      reason: `Recommend${event.reason}`,
      message: `not done, only recommended: ${event.message}`,
    });
  }
}
