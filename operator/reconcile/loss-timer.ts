import type { Sighting } from '../plan/observation.ts';
import type { World } from '../plan/observed-state.ts';
import type { LostFor } from '../plan/servers/replacement.ts';

/** A longer time between two updates was a pause of the operator, during which it saw nothing. */
const MAX_STEP_MS = 2000;

/**
 * Times how long servers have been lost. It counts only what the operator itself has watched, so a
 * new leader counts afresh, and no wrong clock elsewhere can cost a volume.
 */
export class LossTimer {
  #lostFor: LostFor = new Map();
  #updatedAtMs = 0;

  /** A server that answers is not lost, whatever its kubelet does. */
  update(world: World, sightings: ReadonlyMap<string, Sighting>, nowMs: number): LostFor {
    const stepMs = Math.min(nowMs - this.#updatedAtMs, MAX_STEP_MS);
    this.#updatedAtMs = nowMs;
    const lost = [...world.lost.keys()].filter((name) => !sightings.get(name)?.answering);
    this.#lostFor = new Map(
      lost.map((name) => [name, (this.#lostFor.get(name) ?? -stepMs) + stepMs]),
    );
    return this.#lostFor;
  }
}
