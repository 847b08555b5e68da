import { messageOf, stopOnBrokenInvariant } from '../../core/errors.ts';
import { Scheduler } from './engine/scheduler.ts';

const SHOWN_LINES = 150;

export interface Result {
  /** Undefined if every check held. */
  failure: unknown;
  trace: string[];
  digest: number;
  events: number;
}

/** Runs a script in virtual time. Equal seeds give equal results. */
export async function simulate(
  seed: number,
  script: (scheduler: Scheduler) => Promise<void>,
): Promise<Result> {
  const scheduler = new Scheduler(seed);
  stopOnBrokenInvariant(scheduler.fail);
  const failure = await scheduler.run(() => script(scheduler)).catch((error) => error);
  return { failure, trace: scheduler.trace, digest: scheduler.digest, events: scheduler.events };
}

/** For tests: the error carries the end of the trace. */
export function throwIfFailed({ failure, trace }: Result): void {
  if (failure)
    throw new Error(`${messageOf(failure)}\n${trace.slice(-SHOWN_LINES).join('\n')}`, {
      cause: failure,
    });
}
