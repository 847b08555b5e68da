import type { Sighting } from '../plan/observation.ts';
import type { World } from '../plan/observed-state.ts';
import type { LostFor } from '../plan/servers/replacement.ts';

/**
 * Times how long servers have been lost. It goes by the operator's own clock alone, so a new
 * leader counts afresh, and no wrong clock elsewhere can cost a volume.
 */
export class LossTimer {
  #sinceMs = new Map<string, number>();

  /** A server that answers is not lost, whatever its kubelet does. */
  update(world: World, sightings: ReadonlyMap<string, Sighting>, nowMs: number): LostFor {
    const lost = [...world.lost.keys()].filter((name) => !sightings.get(name)?.answering);
    this.#sinceMs = new Map(lost.map((name) => [name, this.#sinceMs.get(name) ?? nowMs]));
    return new Map([...this.#sinceMs].map(([name, sinceMs]) => [name, nowMs - sinceMs]));
  }
}
