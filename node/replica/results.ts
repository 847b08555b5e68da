import { DirPathError, fromFailure, isTransient, toFailure } from '../../core/errors.ts';
import { RESULT_RETENTION_MS } from '../../core/limits.ts';
import type { RequestId } from '../../core/protocol/operation.ts';
import { RESULT_ROW } from '../schema/rows.ts';
import type { Remembered } from '../schema/values.ts';
import type { Primary } from './primary.ts';
import type { WriteBatch } from './write-batch.ts';

const SWEEP_ROWS = 1024;

/**
 * Runs a write once, however often it arrives: its result is stored in the same entry as its
 * effects.
 */
export async function runOnce<T>(
  primary: Primary,
  id: RequestId,
  work: (batch: WriteBatch) => T,
): Promise<T> {
  const [client, number, retried, done] = id;

  const { failure, result } = await primary.run((batch): Remembered => {
    let outcome = batch.peek(RESULT_ROW, client, number);
    if (outcome) return outcome;
    try {
      outcome = { atMs: batch.nowMs, failure: null, result: work(batch) };
    } catch (error) {
      // An earlier attempt may still arrive, and must not succeed after this one has told the
      // caller otherwise.
      if (!(retried && error instanceof DirPathError) || isTransient(error)) throw error;
      batch.discard();
      outcome = { atMs: batch.nowMs, failure: toFailure(error), result: null };
    }
    batch.put(RESULT_ROW, client, number, outcome);
    for (const earlier of done) batch.delete(RESULT_ROW.key(client, earlier));
    return outcome;
  }, client);
  if (failure) throw fromFailure(failure);
  return result as T;
}

/**
 * Notes a fact for as long as results are kept. Its `kind` has a space, which no client's id has.
 */
export function remember(batch: WriteBatch, kind: `${string} `, id: number): void {
  batch.put(RESULT_ROW, kind, id, { atMs: batch.nowMs, failure: null, result: null });
}

export function isRemembered(batch: WriteBatch, kind: `${string} `, id: number): boolean {
  return batch.peek(RESULT_ROW, kind, id) !== undefined;
}

/** Deletes the results that their clients never released. */
export async function forgetOldResults(primary: Primary): Promise<void> {
  const [first, end] = RESULT_ROW.range;
  for (let from: string | undefined = first; from !== undefined; ) {
    const start: string = from;
    from = await primary.run((batch) => {
      let seen = 0;
      for (const [key, value] of batch.range(start, end)) {
        if (++seen > SWEEP_ROWS) return key;
        const expiresInMs = RESULT_ROW.decode(value).atMs + RESULT_RETENTION_MS - batch.nowMs;
        if (expiresInMs <= 0) batch.delete(key);
      }
      return undefined;
    });
  }
}
