import { expect, test } from 'vitest';
import type { Clock } from '../../core/environment.ts';
import { Policy } from './policy.ts';

test('a directory rests briefly after one look by another client, and long after a second', () => {
  let now = 0;
  const policy = new Policy({ monotonicMs: () => now } as Clock);
  const restMs = (changes = 20) => {
    const start = now;
    // One request that waits is reported several times.
    policy.rest(7, changes);
    policy.rest(7, changes);
    while (policy.isResting(7)) now += 100;
    return now - start;
  };
  expect([restMs(), restMs(), restMs()]).toEqual([1000, 10_000, 10_000]);
  expect(restMs(5000)).toBe(1000);
  now += 60_000;
  expect(restMs()).toBe(1000);
});
