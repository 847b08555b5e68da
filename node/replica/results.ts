import { decodeTrusted } from '../../core/codec.ts';
import type { Failure } from '../../core/errors.ts';
import { DirPathError, fromFailure, isTransient, toFailure } from '../../core/errors.ts';
import { RESULT_RETENTION_MS } from '../../core/limits.ts';
import type { RequestId } from '../../core/protocol/operation.ts';
import { idKey, prefixRange } from '../schema/keys.ts';
import type { Primary } from './primary.ts';
import type { WriteBatch } from './write-batch.ts';

export const RESULT_TAG = 'Q';
const SWEEP_ROWS = 1024;

type Remembered = [atMs: number, failure: Failure | null, result: unknown];

const resultKey = (client: string, number: number): string => RESULT_TAG + client + idKey(number);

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
  const key = resultKey(client, number);
  const [, failure, result] = await primary.run((batch): Remembered => {
    let outcome = batch.peek<Remembered>(key);
    if (outcome) return outcome;
    try {
      outcome = [batch.nowMs, null, work(batch)];
    } catch (error) {
      // An earlier attempt may still arrive, and must not succeed after this one has told the
      // caller otherwise.
      if (!(retried && error instanceof DirPathError) || isTransient(error)) throw error;
      batch.discard();
      outcome = [batch.nowMs, toFailure(error), null];
    }
    batch.put(key, outcome);
    for (const earlier of done) batch.delete(resultKey(client, earlier));
    return outcome;
  }, client);
  if (failure) throw fromFailure(failure);
  return result as T;
}

/**
 * Notes a fact for as long as results are kept. Its `kind` has a space, which no client's id has.
 */
export function remember(batch: WriteBatch, kind: `${string} `, id: number): void {
  batch.put(resultKey(kind, id), [batch.nowMs, null, null] satisfies Remembered);
}

export function isRemembered(batch: WriteBatch, kind: `${string} `, id: number): boolean {
  return batch.peek(resultKey(kind, id)) !== undefined;
}

/** Deletes the results that their clients never released. */
export async function forgetOldResults(primary: Primary): Promise<void> {
  const [first, end] = prefixRange(RESULT_TAG);
  for (let from: string | undefined = first; from !== undefined; ) {
    const start: string = from;
    from = await primary.run((batch) => {
      let seen = 0;
      for (const [key, value] of batch.range(start, end)) {
        if (++seen > SWEEP_ROWS) return key;
        const expiresInMs = decodeTrusted<Remembered>(value)[0] + RESULT_RETENTION_MS - batch.nowMs;
        if (expiresInMs <= 0) batch.delete(key);
      }
      return undefined;
    });
  }
}
