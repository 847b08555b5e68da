import { describe, expect, test } from 'vitest';
import { sum } from '../../operator/plan/totals.ts';
import { LoadedTier, noise, primaryChanges } from './loaded-tier.ts';

const on = (slots: Set<number>, total: number) => (slot: number) =>
  slots.has(slot) ? total / slots.size : 0;
const reasons = (tier: LoadedTier): string[] => tier.events.map(({ reason }) => reason);

describe.each([1, 2, 3])('with %i copies', (copies) => {
  test.each([
    [[1, 1, 1, 1], 0],
    [[3, 2, 1], 2],
    [[3, 2, 1], 0],
  ])(
    'weights %j: load that starts on member %i is even within 30 s, and stays where it was put',
    (weights, first) => {
      const tier = new LoadedTier(
        { copies },
        weights.map((weight) => ({ weight })),
      );
      const slots = on(tier.ledBy(first), 4000);
      tier.run(30, { slots });
      expect(Math.max(...tier.ratios(slots))).toBeLessThan(1.1);
      expect(tier.run(20, { slots })).toEqual([]);
      // Long after the cooldown, following weights still does not take it back.
      tier.model.wallMs += 3_600_000;
      expect(tier.run(15)).toEqual([]);
    },
  );
});

test('slots that only seem busier than their equals do not leave their member with more than was expected', () => {
  const left = Array.from({ length: 8 }, (_, seed) => {
    const tier = new LoadedTier({ slots: 1024, copies: 1 }, [
      { weight: 3 },
      { weight: 2 },
      { weight: 1 },
    ]);
    const [slots, random] = [on(new Set([...tier.ledBy(2)].slice(0, 120)), 800), noise(seed)];
    // About as uneven as the counts of a few requests in each period.
    tier.run(14, { slots: (slot) => slots(slot) * -Math.log(1 - random()) });
    expect(reasons(tier)).toEqual(['LoadBalanced']);
    tier.run(2);
    return tier.ratios(slots)[2] as number;
  });
  expect(sum(left) / left.length).toBeLessThan(1.1);
});

test('hand-overs come first, and the Event has the figures', () => {
  const tier = new LoadedTier({ copies: 2 }, 4);
  const tables = tier.run(30, { slots: on(tier.ledBy(0), 4000) });
  expect(tables.flatMap(({ slots }) => slots.flatMap(({ joining }) => joining))).toEqual([]);
  expect(tier.events).toMatchObject([
    { reason: 'LoadBalanced', figures: { ratio: 4, moves: 0, handOvers: 48 } },
  ]);
});

describe('nothing moves', () => {
  test('in ten minutes of noisy uniform load', () => {
    const tier = new LoadedTier({ slots: 64 }, 4);
    const random = noise(1);
    const written = Array.from({ length: 600 }, () => {
      // Each slot varies from nothing to double, and each server by a third on top of that.
      const drift = new Map(tier.table.members.map(({ id }) => [id, 0.67 + 0.67 * random()]));
      return tier.run(1, {
        slots: (slot) => 400 * random() * (drift.get(tier.table.slots[slot]?.primary ?? '') ?? 0),
      });
    });
    expect(written.flat()).toEqual([]);
  });

  test('when idle, or under a skewed load below the floor', () => {
    const tier = new LoadedTier({}, 4);
    expect([...tier.run(30), ...tier.run(30, { slots: on(tier.ledBy(0), 490) })]).toEqual([]);
  });

  test.each([
    [2000, 0],
    [200_000, 0],
    [2000, 4],
    [200_000, 20],
  ])('for a 5 s burst of %i requests/s over %i per slot', (rate, background) => {
    const tier = new LoadedTier({}, 4);
    const burst = on(tier.ledBy(0), rate);
    const calm = { slots: () => background };
    expect([
      ...tier.run(12, calm),
      ...tier.run(5, { slots: (slot) => background + burst(slot) }),
      ...tier.run(25, calm),
    ]).toEqual([]);
  });

  test.each([2000, 200_000])(
    'for a 5 s burst of %i requests/s on a member that always has all the load',
    (rate) => {
      const tier = new LoadedTier({}, 4);
      const at = (total: number) => ({ slots: on(tier.ledBy(0), total) });
      expect([
        ...tier.run(12, at(400)),
        ...tier.run(5, at(rate)),
        ...tier.run(25, at(400)),
      ]).toEqual([]);
    },
  );

  test('when all members are at their limit, and the backlog gathers at one', () => {
    const tier = new LoadedTier({}, 4);
    for (const [server, delayMs] of [2000, 5, 40, 200].entries())
      tier.queueDelaysMs.set(tier.model.server(server).member, delayMs);
    expect(tier.run(30, { slots: () => 20 })).toEqual([]);
  });

  test('when one slot is the whole load, since the highest load could not fall', () => {
    const tier = new LoadedTier({}, 4);
    expect(tier.run(30, { slots: (slot) => (slot === 0 ? 10_000 : 0.1) })).toEqual([]);
  });

  test.each(['Paused', 'Recommend'])('in mode %s', (mode) => {
    const tier = new LoadedTier({}, 4, { mode });
    expect(tier.run(30, { slots: on(tier.ledBy(0), 4000) })).toEqual([]);
  });
});

test('an alternating hot spot moves no slot twice within the cooldown, across restarts of the operator', () => {
  const tier = new LoadedTier({ slots: 64, copies: 2 }, 4, { cooldownSeconds: 120 });
  const movedAt = new Map<number, number>();
  const gaps: number[] = [];
  for (let turn = 0; turn < 20; turn++) {
    // It follows the slots that were moved, which is the worst case.
    const slots = on(tier.ledBy(turn % 2), 4000);
    const before = tier.table;
    for (const { slot, table } of primaryChanges(before, tier.run(20, { slots }))) {
      const at = Date.parse(table.slots[slot]?.balancedAt ?? '');
      gaps.push(at - (movedAt.get(slot) ?? Number.NEGATIVE_INFINITY));
      movedAt.set(slot, at);
    }
    tier.samples = [];
  }
  expect(gaps.filter(Number.isFinite).length).toBeGreaterThan(0);
  expect(Math.min(...gaps)).toBeGreaterThanOrEqual(120_000);
});

test('a round keeps to its budgets of moves and bytes, and later rounds finish the work', () => {
  for (const [budget, most] of [
    [{ movesPerRound: 5 }, 5],
    [{ bytesPerRound: 7000 }, 7],
  ] as const) {
    const tier = new LoadedTier({ copies: 1 }, 4, budget);
    tier.sizeOf = () => ({ entries: 0, bytes: 1000 });
    const slots = on(tier.ledBy(0), 4000);
    tier.run(60, { slots });
    expect(Math.max(...tier.events.map(({ figures }) => figures?.moves ?? 0))).toBe(most);
    expect(Math.max(...tier.ratios(slots))).toBeLessThan(1.2);
  }
});

test('a member whose requests queue is relieved, though it gets no more of them than the others', () => {
  const tier = new LoadedTier({}, 4);
  tier.queueDelaysMs.set(tier.model.server(0).member, 2000);
  tier.run(30, { slots: () => 20 });
  expect(tier.ratios(() => 1)[0]).toBeLessThan(0.7);
});

test('a slow member that was relieved gets nothing back within the cooldown, though its queue has gone', () => {
  const tier = new LoadedTier({ copies: 1 }, 2);
  const demand = { slots: () => 20 };
  tier.queueDelaysMs.set(tier.model.server(0).member, 3000);
  tier.run(14, demand);
  expect(tier.ratios(demand.slots)[0]).toBeLessThan(0.75);
  tier.queueDelaysMs.clear();
  expect(tier.run(280, demand)).toEqual([]);
  tier.run(40, demand);
  expect(tier.ratios(demand.slots)[0]).toBeCloseTo(1, 1);
});

test('a member that was relieved as slow gets load back at once if that swamped the other', () => {
  const tier = new LoadedTier({ copies: 1 }, 2);
  const demand = { slots: () => 20 };
  tier.queueDelaysMs.set(tier.model.server(0).member, 3000);
  tier.run(14, demand);
  tier.queueDelaysMs.clear();
  tier.queueDelaysMs.set(tier.model.server(1).member, 3000);
  tier.run(15, demand);
  expect(tier.ratios(demand.slots)[0]).toBeCloseTo(1, 1);
});

test('a backlog that goes from member to member brings one round in a cooldown', () => {
  const tier = new LoadedTier({ copies: 1 }, 4);
  for (let turn = 0; turn < 8; turn++) {
    tier.queueDelaysMs.clear();
    tier.queueDelaysMs.set(tier.model.server(turn % 4).member, 1200);
    tier.run(30, { slots: () => 20 });
  }
  expect(reasons(tier)).toEqual(['LoadBalanced']);
});

test.each([
  [[31, 26, 22, 21], 4],
  [[31, 26, 22, 21], 3],
])(
  'under a load of %j percent on members of which %i are swamped, none of those is given a slot',
  (percents, count) => {
    const tier = new LoadedTier({ copies: 1 }, 4);
    const led = percents.map((_, server) => tier.ledBy(server));
    const swamped = tier.model.servers.slice(0, count).map(({ member }) => member);
    for (const member of swamped) tier.queueDelaysMs.set(member, 2500);
    const tables = tier.run(30, {
      slots: (slot) => percents[led.findIndex((own) => own.has(slot))] as number,
    });
    const takers = new Set(tables.flatMap(({ slots }) => slots.flatMap(({ joining }) => joining)));
    expect([...takers]).toEqual(tier.model.servers.slice(count).map(({ member }) => member));
  },
);

test('a member that queues because it has all the load is brought down to its share, and no further', () => {
  const tier = new LoadedTier({ copies: 1 }, 2);
  const slots = on(tier.ledBy(0), 4000);
  tier.queueDelaysMs.set(tier.model.server(0).member, 3000);
  // Its backlog outlasts the round by some seconds.
  tier.run(17, { slots });
  tier.queueDelaysMs.clear();
  tier.run(30, { slots });
  expect(tier.ratios(slots)).toEqual([expect.closeTo(1, 1), expect.closeTo(1, 1)]);
});

test('a member that is swamped below the floor is relieved, unless it has next to no requests', () => {
  for (const [rate, highest] of [
    [200, 1],
    [100, 4],
  ] as const) {
    const tier = new LoadedTier({}, 4);
    const slots = on(tier.ledBy(0), rate);
    tier.queueDelaysMs.set(tier.model.server(0).member, 600);
    tier.run(20, { slots });
    expect(Math.max(...tier.ratios(slots))).toBeCloseTo(highest, 1);
  }
});

test.each([
  ['its rate below the floor', 600, 0],
  ['its part of the load within the tolerance', 1500, 1000],
])('a member is relieved though it stalls every 8 s, which takes %s', (_, rate, others) => {
  const tier = new LoadedTier({}, 4);
  const led = tier.ledBy(0);
  const at = (own: number) => (slot: number) => (led.has(slot) ? own : others) / led.size;
  for (let turn = 0; turn < 3; turn++) {
    tier.run(7, { slots: at(rate) });
    tier.run(1, { slots: at(rate / 4) });
  }
  expect(Math.max(...tier.ratios(at(rate)))).toBeLessThan(1.2);
});

test('a failover in the middle of an overload happens in the next table, and the balancer waits for the repair', () => {
  const tier = new LoadedTier({ copies: 2 }, 4);
  const slots = on(tier.ledBy(0), 4000);
  tier.run(9, { slots });
  tier.model.server(1).state = 'dead';
  tier.run(0.5, { slots });
  expect(tier.ledBy(1).size).toBe(0);
  tier.run(20, { slots });
  expect(reasons(tier)).not.toContain('LoadBalanced');
  tier.run(60, { slots });
  expect(reasons(tier)).toContain('LoadBalanced');
});

test('a member that joins after balancing takes no more than its share of the primaries', () => {
  const tier = new LoadedTier({ slots: 1024, copies: 2 }, 4);
  const hot = new Set([...tier.ledBy(0)].slice(0, 64));
  tier.run(15, { slots: on(hot, 4000) });
  tier.model.wallMs += 3_600_000;
  tier.run(10);
  const before = tier.table;
  tier.model.add();
  const changes = primaryChanges(before, tier.run(10));
  expect(changes.length).toBeLessThanOrEqual((1.1 * 1024) / 5);
  expect(Math.abs(tier.ledBy(4).size - 1024 / 5)).toBeLessThan(2);
  expect(changes.filter(({ slot }) => before.slots[slot]?.balancedAt)).toEqual([]);
});

describe.each(['entries', 'bytes'] as const)('a capacity in %s', (field) => {
  const capacity = (slots: number) => ({ capacity: { [field]: slots * 1000 } });
  const sized = () => ({ entries: 0, bytes: 0, [field]: 1000 });

  test('makes a member shed just enough, and nothing comes back', () => {
    const tier = new LoadedTier({ copies: 2, slots: 64 }, 4);
    Object.assign(tier.model.server(0), capacity(20));
    tier.sizeOf = sized;
    tier.run(5);
    expect(tier.model.slotsOf(tier.model.server(0))).toHaveLength(16);
    expect(tier.events[0]).toMatchObject({
      reason: 'CapacityBalanced',
      figures: { fullPercent: 160, moves: 16 },
    });
    tier.model.wallMs += 3_600_000;
    tier.run(5);
    expect(tier.model.slotsOf(tier.model.server(0))).toHaveLength(16);
    expect(tier.run(5)).toEqual([]);
  });

  test('is not exceeded to even out load or to follow weights', () => {
    const tier = new LoadedTier({ copies: 1, slots: 64 }, [{}, capacity(45)]);
    tier.sizeOf = sized;
    tier.model.add(capacity(10));
    tier.run(40, { slots: on(tier.ledBy(0), 4000) });
    expect(tier.model.slotsOf(tier.model.server(2))).toHaveLength(8);
    expect(tier.model.slotsOf(tier.model.server(1)).length).toBeLessThanOrEqual(36);
  });

  test('moves nothing if no member has room', () => {
    const tier = new LoadedTier({ copies: 1, slots: 64 }, [capacity(20), capacity(36)]);
    tier.sizeOf = sized;
    expect(tier.run(5)).toEqual([]);
  });
});
