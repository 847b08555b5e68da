import type { Shape } from './cluster/cluster.ts';
import type { Pod } from './cluster/pod.ts';
import type { Process } from './engine/process.ts';
import { simulate, throwIfFailed } from './simulate.ts';
import { Stage } from './stage.ts';

const SEED = 1;
/** Back before anyone notices, or only after a failover. */
const DOWNTIMES_MS = [50, 3500];

export interface Victim {
  process: Process;
  /** Returns the function that brings it back. Missing for one that stays dead. */
  crash?: () => () => void;
}

export interface Play {
  shape: Shape;
  prepare(stage: Stage): Promise<void>;
  victim(stage: Stage): Victim;
  /** The victim's steps are counted while this runs. */
  act(stage: Stage): Promise<void>;
}

export const serverOf = (pod: Pod): Victim => ({
  process: pod.process as Process,
  crash: () => pod.crash(),
});

export const clientOf = ({ session }: Stage): Victim => ({ process: session.process });

export function operatorOf({ cluster }: Stage): Victim {
  const { process } = cluster.operator;
  const crash = (): (() => void) => {
    process.kill();
    return () => void cluster.startOperator();
  };
  return { process, crash };
}

/** Heartbeats and reports are no steps; the table or the request that they lead to is. */
function beforeStep(process: Process, step: number, run: () => void): void {
  let steps = 0;
  let counted = false;
  process.beforeStep = ({ kind }) => {
    counted = kind === 'flush' ? counted : kind !== 'timer' && kind !== 'poll';
    if (counted && steps++ === step) run();
  };
}

/** Resolves with the victim if it got as far as that step. */
async function crashAt(play: Play, step: number, downtimeMs: number): Promise<Victim | undefined> {
  let crashed: Victim | undefined;
  const result = await simulate(SEED, async (scheduler) => {
    const stage = await Stage.set(scheduler, play.shape);
    await play.prepare(stage);
    const victim = play.victim(stage);
    let recovered: Promise<void> | undefined;
    beforeStep(victim.process, step, () => {
      scheduler.note(
        'fault',
        `crash of ${victim.process.machine.name} before its step ${step}, for ${downtimeMs} ms`,
      );
      crashed = victim;
      recovered = scheduler.sleep(downtimeMs).then(victim.crash?.());
      victim.process.kill();
    });
    await play.act(stage);
    victim.process.beforeStep = undefined;
    await recovered;
    await stage.check();
  });
  throwIfFailed(result);
  return crashed;
}

/**
 * Runs the play again and again from one seed, and kills the victim one step later each time:
 * before each message it takes in or sends, and in the midst of each write to its disk. Resolves
 * with the number of steps.
 */
export async function crashAtEveryStep(play: Play): Promise<number> {
  for (let step = 0; ; step++) {
    for (const downtimeMs of DOWNTIMES_MS) {
      const victim = await crashAt(play, step, downtimeMs);
      if (!victim) return step;
      if (!victim.crash) break;
    }
  }
}
