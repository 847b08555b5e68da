import { z } from 'zod';
import type { Environment } from '../../core/environment.ts';
import { returning } from '../../core/protocol/operation.ts';
import type { Primary } from '../replica/primary.ts';
import { type Route, route } from '../service/service.ts';

export const RESHARD_PAUSE_MS = 10_000;

/**
 * Refuses reshards for a while, or lets them go on. Two equal results prove that none took place
 * between them.
 */
export const pauseReshards = returning<string>()({
  tier: 'index',
  name: 'pauseReshards',
  kind: 'admin',
  args: z.object({ paused: z.boolean() }),
  slot: () => 0,
});

/**
 * A reshard moves names without touching what they name, so fsck cannot count a file's names across
 * one.
 */
export class ReshardGate {
  readonly #environment: Environment;
  readonly #stamps = new WeakMap<Primary, string>();
  #pausedUntil = Number.NEGATIVE_INFINITY;

  constructor(environment: Environment) {
    this.#environment = environment;
  }

  get route(): Route {
    return route(pauseReshards, ({ primary, run }, { paused }) =>
      run(() => {
        this.#pausedUntil = this.#environment.clock.monotonicMs() + (paused ? RESHARD_PAUSE_MS : 0);
        const stamp =
          this.#stamps.get(primary) ?? this.#environment.randomBytes(9).toString('base64');
        this.#stamps.set(primary, stamp);
        return stamp;
      }),
    );
  }

  pass(primary: Primary, reshard: () => boolean): boolean {
    if (this.#environment.clock.monotonicMs() < this.#pausedUntil || !reshard()) return false;
    this.#stamps.delete(primary);
    return true;
  }
}
