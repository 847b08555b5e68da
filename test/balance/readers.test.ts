import { expect, test } from 'vitest';
import { readersOf } from '../../core/cluster/table.ts';
import { LoadedTier, noise } from './loaded-tier.ts';

const hot = (reads: number, writes = 0, directory = 7) => ({
  directory,
  slot: directory,
  reads,
  writes,
});

test('a read-hot directory gets readers at once, moves no slot, and loses them when it cools', () => {
  const tier = new LoadedTier({}, 4);
  const { slots } = tier.table;
  tier.run(1, { directories: [hot(20_000)] });
  const others = tier.table.members.map(({ id }) => id).filter((id) => id !== slots[7]?.primary);
  expect(readersOf(tier.table, 7).toSorted()).toEqual(others);
  expect(tier.run(30, { directories: [hot(20_000)] })).toEqual([]);
  tier.run(30);
  expect(tier.table).not.toHaveProperty('readers');
  expect(tier.table.slots).toEqual(slots);
  expect(new Set(tier.events.map(({ reason }) => reason))).toEqual(
    new Set(['ReadersAdded', 'ReadersRemoved']),
  );
});

test('a rate that wavers around the threshold does not make readers come and go', () => {
  const tier = new LoadedTier({}, 4);
  for (let turn = 0; turn < 20; turn++) tier.run(2, { directories: [hot(turn % 2 ? 300 : 700)] });
  expect(tier.events.map(({ reason }) => reason)).toEqual(['ReadersAdded']);
});

test('the lightest member becomes the reader', () => {
  const tier = new LoadedTier({}, 4, { readers: { max: 1 } });
  const light = [0, 1, 2, 3].findLast((server) => !tier.ledBy(server).has(7)) as number;
  const idle = tier.ledBy(light);
  tier.run(2, { slots: (slot) => (idle.has(slot) ? 0 : 1), directories: [hot(5000)] });
  expect(readersOf(tier.table, 7)).toEqual([tier.model.server(light).member]);
});

test('a member that serves little because it is swamped is the last to become a reader', () => {
  const tier = new LoadedTier({}, 4, { readers: { max: 1 } });
  const slow = [0, 1, 2, 3].findLast((server) => !tier.ledBy(server).has(7)) as number;
  const [few, { member }] = [tier.ledBy(slow), tier.model.server(slow)];
  tier.queueDelaysMs.set(member, 2000);
  tier.run(2, { slots: (slot) => (few.has(slot) ? 0.5 : 1), directories: [hot(5000)] });
  expect(readersOf(tier.table, 7)).toEqual([expect.not.stringContaining(member)]);
});

test.each([
  [4, 4, 0],
  [2, 3, 0],
  [2, 4, 3],
  [4, 12, 8],
])(
  'a directory that is read about equally on %i of %i members gets %i readers, and keeps them',
  (parts, members, count) => {
    const tier = new LoadedTier({}, members);
    const slots = Array.from(
      { length: parts },
      (_, server) => [...tier.ledBy(server)][0] as number,
    );
    const random = noise(1);
    const second = () =>
      tier.run(1, {
        directories: slots.map((slot) => ({ directory: 7, slot, reads: 4750 + 500 * random() })),
      });
    Array.from({ length: 3 }, second);
    const readers = readersOf(tier.table, 7);
    expect(readers).toHaveLength(count);
    for (const table of Array.from({ length: 60 }, second).flat())
      expect(readersOf(table, 7)).toEqual(readers);
  },
);

test.each([
  ['a light load', {}, { directories: [hot(450)] }],
  ['a small part of a heavy load', {}, { slots: () => 200, directories: [hot(2000)] }],
  ['a scan', {}, { directories: [{ ...hot(5000), repeatedPart: 0.1 }] }],
  [
    'a write-heavy directory',
    { readers: { writeBudget: 10_000 } },
    { directories: [hot(2000, 300)] },
  ],
  ['readers turned off', { readers: { max: 0 } }, { directories: [hot(5000)] }],
  ['a paused balancer', { mode: 'Paused' }, { directories: [hot(5000)] }],
])('no readers for %s', (_, balancer, demand) => {
  const tier = new LoadedTier({}, 4, balancer);
  tier.run(3, { slots: 'slots' in demand ? demand.slots : () => 0 });
  expect(tier.run(5, demand)).toEqual([]);
});

test('writes times readers stay within the budget, and what it cannot afford is skipped', () => {
  const tier = new LoadedTier({}, 4);
  tier.run(10, { directories: [hot(30_000, 70, 1), hot(29_000, 90, 2), hot(28_000, 5, 3)] });
  expect([1, 2, 3].map((directory) => readersOf(tier.table, directory).length)).toEqual([2, 0, 3]);
});

test('a reader that is down or draining is dropped', () => {
  const tier = new LoadedTier({}, 4);
  const demand = { directories: [hot(20_000)] };
  tier.run(1, demand);
  const [dead, drained, kept] = tier.model.servers.filter(({ member }) =>
    readersOf(tier.table, 7).includes(member),
  );
  Object.assign(dead ?? {}, { state: 'dead' });
  Object.assign(drained ?? {}, { wanted: false });
  tier.run(0.5, demand);
  expect(readersOf(tier.table, 7)).toEqual([kept?.member]);
});

test('bounded staleness is in the table only while the spec asks for it', () => {
  const tier = new LoadedTier({}, 2, { readers: { stalenessMs: 300 } });
  expect(tier.table.readerStalenessMs).toBe(300);
  Object.assign(tier.model.spec.balancer?.readers ?? {}, { stalenessMs: 0 });
  tier.run(1);
  expect(tier.table).not.toHaveProperty('readerStalenessMs');
});
