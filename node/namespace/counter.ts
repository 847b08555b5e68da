import { DirPathError } from '../../core/errors.ts';
import { MAX_SLOTS } from '../../core/limits.ts';
import { FIRST_IMAGE_CHUNK } from '../../core/protocol/history-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { COUNTER_ROW } from '../schema/rows.ts';

export const MAX_COUNTER = FIRST_IMAGE_CHUNK / MAX_SLOTS;
const CLOCK_ORIGIN_MS = Date.UTC(2026, 0, 1);

export const clockCounter = (nowMs: number): number => Math.floor(nowMs - CLOCK_ORIGIN_MS);

export const counterOf = (batch: WriteBatch): number => batch.get(COUNTER_ROW) ?? 1;

/** Takes `count` numbers that this slot has never given out, and returns the first. */
export function takeNumbers(batch: WriteBatch, count: number): number {
  const first = counterOf(batch);
  if (first + count > MAX_COUNTER)
    throw new DirPathError('ENOSPC', `slot ${batch.slot} has used all its ids`);
  batch.put(COUNTER_ROW, first + count);
  return first;
}

/**
 * After an accepted loss the counter may be an old one, and other slots still name the ids that it
 * forgot. So it skips to one number per millisecond since 2026, which only a slot that averaged
 * 1,000 ids a second has passed.
 */
export function skipLostNumbers(batch: WriteBatch): void {
  batch.put(COUNTER_ROW, Math.max(counterOf(batch), clockCounter(batch.nowMs)));
}
