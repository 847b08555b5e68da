import type { SimulatedCluster } from './cluster.ts';

/** Short enough for leases to last, and for sessions and the trash to count all of it. */
const HOP_MS = 950;
const AWAKE_MS = 50;

/**
 * Lets time pass with all processes awake for only a moment each second, at a fraction of the usual
 * cost.
 */
export async function hasten(cluster: SimulatedCluster, durationMs: number): Promise<void> {
  for (let passedMs = 0; passedMs < durationMs; passedMs += HOP_MS + AWAKE_MS) {
    await cluster.skip(HOP_MS);
    await cluster.scheduler.sleep(AWAKE_MS);
  }
}
