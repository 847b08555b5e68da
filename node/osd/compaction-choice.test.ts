import { expect, test } from 'vitest';
import { chooseSegment } from './compaction-choice.ts';

const ROOMY = { freeBytes: 10_000, reserveBytes: 200 };

/** Segments 1, 2 and so on, of 100 bytes each. */
const withLive = (...live: number[]) =>
  live.map((liveBytes, index) => ({ segment: index + 1, bytes: 100, liveBytes }));

test('a little waste is left alone', () => {
  expect(chooseSegment(withLive(100, 60, 90), ROOMY)).toBeUndefined();
});

test('a mostly dead segment goes, however little the others waste', () => {
  expect(chooseSegment(withLive(100, 100, 50, 100, 100), ROOMY)).toBe(3);
});

test('the emptiest goes once all together waste more than a quarter of what lives', () => {
  expect(chooseSegment(withLive(81, 79, 80), ROOMY)).toBeUndefined();
  expect(chooseSegment(withLive(80, 79, 80), ROOMY)).toBe(2);
});

test('waste is not kept at the cost of room for new data', () => {
  expect(chooseSegment(withLive(100, 90), { freeBytes: 210, reserveBytes: 200 })).toBeUndefined();
  expect(chooseSegment(withLive(100, 90), { freeBytes: 209, reserveBytes: 200 })).toBe(2);
});

test('a full disk gets its last dead byte back, and then has peace', () => {
  const full = { freeBytes: 199, reserveBytes: 200 };
  expect(chooseSegment(withLive(100, 99), full)).toBe(2);
  expect(chooseSegment(withLive(100, 100), full)).toBeUndefined();
});

test('with no room for copies, only a segment that needs none goes', () => {
  const none = { freeBytes: 0, reserveBytes: 200 };
  expect(chooseSegment(withLive(1, 0), none)).toBe(2);
  expect(chooseSegment(withLive(1), none)).toBeUndefined();
});

test('the empty file that a crash has left goes', () => {
  expect(chooseSegment([{ segment: 7, bytes: 0, liveBytes: 0 }], ROOMY)).toBe(7);
});
