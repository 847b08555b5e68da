import { expect, test } from 'vitest';
import type { Shape } from './cluster/cluster.ts';
import { simulate, throwIfFailed } from './simulate.ts';
import { Stage } from './stage.ts';

/** A test in virtual time, followed by the checks that end every run. */
export function scene(title: string, shape: Shape, script: (stage: Stage) => Promise<void>): void {
  test(title, async () => {
    const result = await simulate(1, async (scheduler) => {
      const stage = await Stage.set(scheduler, shape);
      await script(stage);
      await stage.check();
    });
    throwIfFailed(result);
  });
}

/** Fails after half a minute of virtual time. */
export async function until({ cluster }: Stage, holds: () => unknown): Promise<void> {
  for (let waits = 0; !(await holds()); waits++) {
    expect(waits).toBeLessThan(30);
    await cluster.scheduler.sleep(1000);
  }
}
