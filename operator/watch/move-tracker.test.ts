import { expect, test } from 'vitest';
import { LoadHistory } from './load-history.ts';
import { MoveTracker } from './move-tracker.ts';

const MOVING = { epoch: 2, primary: 'a', backups: [], joining: ['b'], leaving: 'a' };
const STILL = { epoch: 4, primary: 'b', backups: [], joining: [] };

/**
 * Each call is one pass, with the slots of the table and the bytes that `a` says it has sent of
 * each.
 */
function following() {
  const tracker = new MoveTracker();
  const pass = (nowMs, slots, sent = [], verified = []) => {
    const table = {
      tier: 'osd',
      members: ['a', 'b'].map((id) => ({ id, name: `osd-${id}` })),
      slots,
    };
    const primaries = slots.map(({ epoch }, slot) => ({
      slot,
      epoch,
      verified,
      entries: 1,
      bytes: 744,
    }));
    const fills = sent.map((sentBytes, slot) => ({ slot, epoch: slots[slot].epoch, sentBytes }));
    tracker.update([table], new Map([['a', { primaries, fills }]]), nowMs);
    return tracker.longestStallMs('osd', nowMs);
  };
  return { tracker, pass };
}

test('a move goes through its steps, and is counted when it ends', () => {
  const { tracker, pass } = following();
  pass(0, [MOVING, MOVING]);
  const move = { slot: 0, from: 'osd-a', to: ['osd-b'], startedAtMs: 0 };
  expect(tracker.underWay[0]).toMatchObject({
    ...move,
    step: 'waiting',
    sentBytes: 0,
    sizeBytes: 1000,
  });
  pass(10, [MOVING, MOVING], [400]);
  expect(tracker.underWay[0]).toMatchObject({ ...move, step: 'copying', sentBytes: 400 });
  pass(20, [{ ...STILL, epoch: 3, backups: ['a'], leaving: 'a' }, MOVING]);
  expect(tracker.underWay[0]).toMatchObject({ ...move, step: 'finishing', sizeBytes: 1000 });
  pass(30, [STILL, MOVING]);
  expect([tracker.ended, tracker.underWay.length]).toEqual([1, 1]);
  expect([pass(40, [STILL, STILL]), tracker.ended]).toEqual([0, 0]);
});

test('a slow move is not stalled, nor is one that waits behind it', () => {
  const { pass } = following();
  for (let hour = 0; hour < 5; hour++)
    expect(pass(hour * 3_600_000, [MOVING, MOVING], [hour + 1])).toBe(0);
});

test('one that sends nothing, keeps starting over, or is never promoted is stalled', () => {
  const idle = following();
  expect([0, 500, 1000].map((nowMs) => idle.pass(nowMs, [MOVING]))).toEqual([0, 500, 1000]);
  expect(idle.tracker.longestStallMs('mds', 1000)).toBe(0);
  const failing = following();
  expect([300, 100, 300, 100].map((sent, at) => failing.pass(at * 500, [MOVING], [sent]))).toEqual([
    0, 500, 1000, 1500,
  ]);
  const verified = following();
  verified.pass(0, [MOVING], [300]);
  expect([500, 1000].map((nowMs) => verified.pass(nowMs, [MOVING], [300], ['b']))).toEqual([
    0, 500,
  ]);
});

test('after a failover the count starts afresh, and small sends are progress again', () => {
  const { pass } = following();
  pass(0, [MOVING], [900]);
  expect(pass(500, [{ ...MOVING, epoch: 3 }], [10])).toBe(0);
});

test('the history of load keeps ten minutes, and has a gap where a member was silent', () => {
  const history = new LoadHistory();
  const reports = new Map([['a', { load: { requestsPerSecond: 7.4 } }]]);
  for (let atMs = 0; atMs < 3_600_000; atMs += 500) history.add(reports, atMs);
  history.add(new Map(), 3_600_000);
  expect(history.agesMs(3_600_000)).toEqual(
    Array.from({ length: 301 }, (_, at) => 600_000 - at * 2000),
  );
  expect(history.of('a')).toEqual([...Array(300).fill(7), null]);
});
