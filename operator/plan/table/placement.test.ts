import { describe, expect, test } from 'vitest';
import { holdersOf, type Table } from '../../../core/cluster/table.ts';
import { ModelTier } from '../../../test/support/model-tier.ts';
import { MAX_JOINS } from '../recovery/repair.ts';

const SLOTS = 1024;

function primaryChanges(tables: Table[]): number {
  const changes = tables
    .slice(1)
    .map(({ slots }, at) =>
      slots.filter((slot, number) => slot.primary !== tables[at]?.slots[number]?.primary),
    );
  return changes.flat().length;
}

function domainsOf({ members, slots }: Table): string[][] {
  return slots.map((slot) =>
    holdersOf(slot).map((id) => members.find((member) => member.id === id)?.domain ?? ''),
  );
}

function expectShares(counts: number[], shares: number[]): void {
  for (const [at, share] of shares.entries())
    expect(Math.abs((counts[at] ?? 0) / SLOTS - share)).toBeLessThan(0.02);
}

describe.each([1, 2, 3])('with %i copies', (copies) => {
  test('growing from n to n + 1 members changes at most 1.1 / (n + 1) of the primaries', () => {
    const grown = new ModelTier({ copies }, 1);
    for (let n = 1; n <= 12; n++) {
      for (const tier of [grown, new ModelTier({ copies }, n)]) {
        const before = tier.table;
        const added = tier.add();
        expect(primaryChanges([before, ...tier.settle()]), `n = ${n}`).toBeLessThanOrEqual(
          (1.1 * SLOTS) / (n + 1),
        );
        expect(Math.abs(tier.primariesOf(added) - SLOTS / (n + 1))).toBeLessThan(2);
      }
    }
  }, 60_000);

  test('weights 3:2:1 give those shares, from the start and after a change', () => {
    const weights = [3, 2, 1];
    const changed = new ModelTier({ copies }, 3);
    for (const [at, weight] of weights.entries()) changed.server(at).weight = weight;
    changed.settle();
    const fresh = new ModelTier(
      { copies },
      weights.map((weight) => ({ weight })),
    );
    for (const tier of [fresh, changed]) {
      expectShares(
        tier.servers.map((server) => tier.primariesOf(server)),
        [3 / 6, 2 / 6, 1 / 6],
      );
      const held = tier.servers.map((server) => tier.slotsOf(server).length);
      expectShares(held, copies === 3 ? [1, 1, 1] : weights.map((weight) => (copies * weight) / 6));
    }
  });

  test('the first table needs no correction', () => {
    expect(
      new ModelTier({ copies }, [{ weight: 5 }, {}, { weight: 2 }, {}, {}]).history,
    ).toHaveLength(1);
  });
});

test("one member's backups are spread over all the others, also after growing and shrinking", () => {
  const tier = new ModelTier({ copies: 2 }, 4);
  const expectSpread = (): void => {
    const members = tier.servers.filter(({ wanted }) => wanted).map(({ member }) => member);
    const even = SLOTS / members.length / (members.length - 1);
    for (const primary of members) {
      for (const backup of members.filter((id) => id !== primary)) {
        const shared = tier.table.slots.filter(
          (slot) => slot.primary === primary && slot.backups.includes(backup),
        );
        expect(shared.length).toBeGreaterThan(even / 2);
        expect(shared.length).toBeLessThan(even * 1.5);
      }
    }
  };
  expectSpread();
  tier.add();
  tier.add();
  tier.settle();
  expectSpread();
  tier.server(5).wanted = false;
  tier.settle();
  expectSpread();
});

test.each([
  [['a/1', 'a/2', '3', '3']],
  [['3', '3', 'a/1', 'a/2', 'a/2']],
  [['1', '1', '2', '2', '3']],
])('on the nodes %j, with zone labels on some or none, no copies share a node', (domains) => {
  const tier = new ModelTier(
    { copies: 3, slots: 64 },
    domains.map((domain) => ({ domain })),
  );
  for (const held of domainsOf(tier.table)) expect(new Set(held).size).toBe(3);
});

test('copies go to different zones, and to different nodes where zones run out', () => {
  const domains = ['a/1', 'a/1', 'a/2', 'a/3', 'b/4'];
  const tier = new ModelTier(
    { copies: 3 },
    domains.map((domain) => ({ domain })),
  );
  for (const held of domainsOf(tier.table)) {
    expect(held).toContain('b/4');
    expect(new Set(held).size).toBe(3);
  }
  tier.add({ domain: 'c/5' });
  tier.settle();
  for (const held of domainsOf(tier.table))
    expect(held.map((domain) => domain[0]).sort()).toEqual(['a', 'b', 'c']);
});

test('a drain empties the member, and no slot is short of copies on the way', () => {
  const tier = new ModelTier({ copies: 2 }, 5);
  for (const server of tier.servers.slice(2)) server.wanted = false;
  const tables = tier.settle();
  expect(tier.servers.map((server) => tier.primariesOf(server))).toEqual([512, 512, 0, 0, 0]);
  expect(tier.servers.map((server) => tier.slotsOf(server).length)).toEqual([1024, 1024, 0, 0, 0]);
  expect(tables.every(({ slots }) => slots.every((slot) => slot.backups.length >= 1))).toBe(true);
  expect(tables.length).toBeLessThan(20);
});

test('a member is not drained if its copies have nowhere to go', () => {
  const tier = new ModelTier({ copies: 2 }, 2);
  tier.server(1).wanted = false;
  tier.settle();
  expect(tier.slotsOf(tier.server(1))).toHaveLength(SLOTS);
});

test('slots that are filling are left alone, and their number per member is bounded', () => {
  const tier = new ModelTier({ copies: 2 }, 2);
  tier.slowJoins = true;
  tier.add();
  expect(tier.settle()).toHaveLength(1);
  expect(tier.table.slots.filter((slot) => slot.joining.length > 0)).toHaveLength(MAX_JOINS / 2);
});

test('copies converge in both directions, and minCopies rises only once it can be met', () => {
  const tier = new ModelTier({ copies: 1 }, 4);
  Object.assign(tier.spec, { copies: 3, minCopies: 2 });
  for (const { slots, minCopies } of tier.settle()) {
    expect(slots.every((slot) => slot.backups.length + 1 >= minCopies)).toBe(true);
  }
  expect(tier.table.minCopies).toBe(2);
  expect(tier.servers.map((server) => tier.slotsOf(server).length)).toEqual([768, 768, 768, 768]);
  Object.assign(tier.spec, { copies: 1, minCopies: 1 });
  tier.settle();
  expect(tier.servers.map((server) => tier.slotsOf(server).length)).toEqual([256, 256, 256, 256]);
});

test('a full disk gets no new copies', () => {
  const tier = new ModelTier({ copies: 2 }, 2);
  const added = Object.assign(tier.add(), { full: true });
  tier.settle();
  expect(tier.slotsOf(added)).toEqual([]);
  added.full = false;
  tier.settle();
  expect(tier.slotsOf(added).length).toBeGreaterThan(680);
});
