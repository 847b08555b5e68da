import { MiB } from '../../../core/limits.ts';

// Slows writers to the rate at which the cluster stores their bytes, without knowing that rate. Each
// byte costs a pause that grows with the mount's backlog. So the backlog settles where the pauses
// let in as much as goes out, and a writer meets many short waits in place of one long one.

/** Up to here a write does not wait. It is two batches on their way, and one being filled. */
export const FREE_BYTES = 48 * MiB;
export const MAX_DIRTY_BYTES = 128 * MiB;
/** With a full backlog. */
const MAX_MS_PER_MIB = 1000;
/** No timer is shorter, so less than this is owed until it has added up. */
const MIN_PAUSE_MS = 2;

export class WritePacer {
  /** When the pauses of all writes so far will have passed. */
  #paidAtMs = Number.NEGATIVE_INFINITY;

  /** How long a write of `bytes` waits. Writers share one rate, however many they are. */
  pauseMs(nowMs: number, bytes: number, dirtyBytes: number): number {
    if (dirtyBytes <= FREE_BYTES) return 0;
    const fill = Math.min(1, (dirtyBytes - FREE_BYTES) / (MAX_DIRTY_BYTES - FREE_BYTES));
    this.#paidAtMs = Math.max(this.#paidAtMs, nowMs) + (bytes / MiB) * MAX_MS_PER_MIB * fill ** 3;
    const owedMs = this.#paidAtMs - nowMs;
    return owedMs < MIN_PAUSE_MS ? 0 : owedMs;
  }
}
