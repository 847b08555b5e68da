import { expect, test } from 'vitest';
import { findMember } from '../../core/cluster/table.ts';
import { LoadedTier } from './loaded-tier.ts';

function pinned(copies: number): {
  tier: LoadedTier;
  slots: number[];
  pools(): Set<string | undefined>;
} {
  const tier = new LoadedTier({ copies, slots: 64 }, [
    { pool: 'fast' },
    { pool: 'fast' },
    {},
    {},
    {},
  ]);
  const before = tier.table.slots;
  tier.model.spec.pins = [{ directory: 9, pool: 'fast' }];
  tier.run(1);
  expect(tier.table.slots).toEqual(before);
  const slots = tier.table.pins?.[0]?.slots ?? [];
  const pools = () =>
    new Set(
      slots.map((slot) => findMember(tier.table, tier.table.slots[slot]?.primary ?? '')?.pool),
    );
  return { tier, slots, pools };
}

test.each([1, 2, 3])(
  'with %i copies, pinned slots stay in their pool through load, growth and a drain',
  (copies) => {
    const { tier, slots, pools } = pinned(copies);
    tier.run(30, { slots: (slot) => (slots.includes(slot) ? 500 : 0) });
    expect(pools()).toEqual(new Set(['fast']));
    tier.model.add({ weight: 20 });
    tier.run(10);
    expect(pools()).toEqual(new Set(['fast']));
    tier.model.server(1).wanted = false;
    tier.run(10);
    expect(pools()).toEqual(new Set(['fast']));
    expect(tier.table.pins).toEqual([{ directory: 9, pool: 'fast', slots }]);
    expect(tier.run(5)).toEqual([]);
  },
);

test('a failover may leave the pool, and the slots return with it', () => {
  const { tier, pools } = pinned(3);
  for (const server of [0, 1]) tier.model.server(server).state = 'dead';
  tier.run(1);
  expect(pools()).toEqual(new Set(['p']));
  for (const server of [0, 1]) tier.model.server(server).state = 'up';
  tier.run(10);
  expect(pools()).toEqual(new Set(['fast']));
  expect(tier.run(5)).toEqual([]);
});

test('pins stay while their paths are unknown, share the slots of their pool, and go with the spec', () => {
  const { tier, slots } = pinned(2);
  tier.model.spec.pins = undefined;
  expect(tier.run(1)).toEqual([]);
  tier.model.spec.pins = [
    { directory: 4, pool: 'fast' },
    { directory: 5, pool: 'p' },
  ];
  tier.run(1);
  const [fast, other] = tier.table.pins ?? [];
  expect(fast).toEqual({ directory: 4, pool: 'fast', slots });
  expect(other?.slots.some((slot) => slots.includes(slot))).toBe(false);
  tier.model.spec.pins = [];
  tier.run(1);
  expect(tier.table).not.toHaveProperty('pins');
});
