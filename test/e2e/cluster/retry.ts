import { setTimeout } from 'node:timers/promises';

const INTERVAL_MS = 200;

/** Repeats `attempt` until it stops throwing. */
export async function retry<T>(
  goal: string,
  attempt: () => Promise<T>,
  timeoutMs = 180_000,
): Promise<T> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    try {
      return await attempt();
    } catch (error) {
      if (performance.now() > deadline)
        throw new Error(`Waited ${timeoutMs} ms for ${goal}: ${error}`);
      await setTimeout(INTERVAL_MS);
    }
  }
}
