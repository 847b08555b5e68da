import { expect, test } from 'vitest';
import type { Clock } from '../../core/environment.ts';
import { LoadMeter } from './load.ts';

test('the report tells a scan from reads of the same few names', () => {
  let nowMs = 0;
  const meter = new LoadMeter({ monotonicMs: () => nowMs } as Clock, () => null);
  const lookUp = (id: number, name: number): void =>
    meter.count(0, {
      subject: { directory: id, shard: 0 },
      read: {
        directory: { id, shard: 0 },
        name: Buffer.from(`f${name}`),
      },
    });
  for (let step = 0; step < 20_000; step++) {
    lookUp(1, step);
    lookUp(2, step % 100);
    if (++nowMs % 100 === 0) meter.tick(100);
  }
  const [scanned, reread] = [1, 2].map((id) =>
    meter.report().shards.find(({ directory }) => directory === id),
  );
  expect(scanned?.reads[0]).toBeCloseTo(1000);
  expect(scanned?.repeatedPart).toBeLessThan(0.01);
  expect(reread?.repeatedPart).toBeGreaterThan(0.99);
});

test.each([
  ['ticks on time', 2000, 100],
  ['a stall', 2000, 2000],
  ['the middle of a period', 300, 100],
])('a rate fades by the time that has passed, in %s', (_, idleMs, tickMs) => {
  let nowMs = 0;
  const meter = new LoadMeter({ monotonicMs: () => nowMs } as Clock, () => null);
  while (nowMs < 20_000) {
    meter.count(7);
    if (++nowMs % 100 === 0) meter.tick(100);
  }
  while (nowMs < 20_000 + idleMs) {
    nowMs += tickMs;
    meter.tick(100);
  }
  const rate = expect.closeTo(1000 * 0.7 ** (idleMs / 500), 1);
  // Asking does not change it.
  for (const report of [meter.report(), meter.report()])
    expect(report).toMatchObject({ requestsPerSecond: rate, slots: [[7, rate]] });
});

test('a reader reports the reads of one directory’s files by their slots', () => {
  let nowMs = 0;
  const meter = new LoadMeter({ monotonicMs: () => nowMs } as Clock, () => null);
  for (const slot of [3, 5, 5, 5])
    meter.count(slot, { subject: { directory: 1, shard: null }, asReader: true });
  nowMs = 500;
  meter.tick(500);
  const [more, fewer] = meter.report().shards;
  expect([more?.slot, fewer?.slot, (more?.reads[0] ?? 0) / (fewer?.reads[0] ?? 0)]).toEqual([
    5,
    3,
    expect.closeTo(3),
  ]);
});
