import { expect, test } from 'vitest';
import {
  DOWN_AFTER_MS,
  MASS_SILENCE_PATIENCE,
  Silence,
  UNHEARD_DOWN_AFTER_MS,
} from './failure-detector.ts';

const MEMBERS = ['a', 'b', 'c', 'd'];

/**
 * How long the operator listens before it declares someone down; nothing if it does not within ten
 * minutes.
 */
function patienceMs(answering: string[], heardBefore = MEMBERS): number | undefined {
  const silence = new Silence();
  for (const id of heardBefore) silence.heard(id);
  for (let elapsedMs = 300; elapsedMs < 600_000; elapsedMs += 300) {
    for (const id of answering) silence.heard(id);
    silence.advance(300, MEMBERS, new Set(answering));
    if (silence.silent().size === 0) continue;
    expect([...silence.silent(), ...answering].sort()).toEqual(MEMBERS);
    return elapsedMs;
  }
  return undefined;
}

test('up to half of the members are declared down at the usual time', () => {
  expect(patienceMs(['a', 'b', 'c'])).toBeCloseTo(DOWN_AFTER_MS, -3);
  expect(patienceMs(['a', 'b'])).toBeCloseTo(DOWN_AFTER_MS, -3);
});

test('most members are given much longer, and all of them for ever', () => {
  expect(patienceMs(['a'])).toBeCloseTo(DOWN_AFTER_MS * MASS_SILENCE_PATIENCE, -3);
  expect(patienceMs([])).toBeUndefined();
});

test('a member that was never heard is given time to start', () => {
  expect(patienceMs(['a', 'b', 'c'], [])).toBeCloseTo(UNHEARD_DOWN_AFTER_MS, -3);
});
