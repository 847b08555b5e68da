import { expect, test } from 'vitest';
import { Throttle } from './throttle.ts';

/** Each wait passes at once, and `onTime` sees the new time. */
function throttleAt(bytesPerSecond: number, onTime = (_: number) => {}) {
  let now = 0;
  const after = (delayMs: number, run: () => void) => {
    now += delayMs;
    onTime(now);
    run();
  };
  return {
    throttle: new Throttle({ monotonicMs: () => now, after }, 1, bytesPerSecond),
    elapsedMs: () => now,
  };
}

test('keeps to its rate', async () => {
  const { throttle, elapsedMs } = throttleAt(1000);
  for (let piece = 0; piece < 10; piece++) await throttle.spend(300);
  expect(elapsedMs()).toBeCloseTo(3000);
});

test('a higher rate shortens a pause that has begun', async () => {
  const { throttle, elapsedMs } = throttleAt(1000, (now) => {
    if (now >= 1000) throttle.bytesPerSecond = 1_000_000;
  });
  await throttle.spend(1_000_000);
  expect(elapsedMs()).toBeLessThanOrEqual(2000);
});
