import { setTimeout as delay } from 'node:timers/promises';
import { DirPathError } from '../../../core/errors.ts';
import type { ConditionType } from '../../api/status.ts';
import type { Paths } from './files.ts';
import { askOperator, findOperator, type Progress } from './progress.ts';

const POLL_MS = 200;
/** Between two steps of a start, it can look for a moment as if nothing were happening. */
const STUCK_MS = 3000;

export interface Waiting {
  timeoutMs: number;
  signal?: AbortSignal;
  /** Told what is being waited for. */
  show?(message: string): void;
}

function obstacleTo(type: ConditionType, progress: Progress | undefined): string | undefined {
  const condition = progress?.conditions.find((condition) => condition.type === type);
  return condition?.status === 'True'
    ? undefined
    : (condition?.message ?? 'the operator does not answer');
}

export async function waitUntil(
  paths: Paths,
  waiting: Waiting,
  isDone: (progress: Progress) => boolean | Promise<boolean>,
): Promise<Progress> {
  const deadline = performance.now() + waiting.timeoutMs;
  for (;;) {
    const operator = await findOperator(paths);
    if (!operator)
      throw new DirPathError(
        'ENOENT',
        `no operator runs in ${paths.directory}; start it with \`dirpath up\``,
      );
    const progress = await askOperator(operator, deadline - performance.now());
    if (progress && (await isDone(progress))) return progress;
    const obstacle = obstacleTo('Ready', progress) ?? 'the operator has not acted yet';
    waiting.show?.(obstacle);
    if (performance.now() > deadline)
      throw new DirPathError(
        'ETIMEDOUT',
        `not ready after ${waiting.timeoutMs / 1000} s: ${obstacle}`,
      );
    await delay(POLL_MS, undefined, { signal: waiting.signal });
  }
}

export async function waitUntilReady(paths: Paths, waiting: Waiting): Promise<void> {
  await waitUntil(paths, waiting, (progress) => obstacleTo('Ready', progress) === undefined);
}

/**
 * Resolves with nothing once the cluster serves, or with the cause once it is clear that it will
 * not.
 */
export async function waitUntilServing(
  paths: Paths,
  waiting: Waiting,
): Promise<string | undefined> {
  let hopefulAtMs = performance.now();
  const progress = await waitUntil(paths, waiting, ({ serving, stuck }) => {
    if (!stuck) hopefulAtMs = performance.now();
    return serving || performance.now() - hopefulAtMs > STUCK_MS;
  });
  return progress.serving ? undefined : obstacleTo('Ready', progress);
}
