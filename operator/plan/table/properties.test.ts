import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { holdersOf, inSyncOf, type Table } from '../../../core/cluster/table.ts';
import { type ModelServer, ModelTier } from '../../../test/support/model-tier.ts';

const settings = fc.record({
  weight: fc.integer({ min: 1, max: 4 }),
  domain: fc.constantFrom('a/1', 'a/2', 'b/3', 'b/4', 'c/5'),
});
const change: fc.Arbitrary<Partial<ModelServer>> = fc.oneof(
  fc.record({ state: fc.constantFrom('up', 'up', 'stopping', 'quiet', 'dead') }),
  fc.record({ wanted: fc.boolean() }),
  fc.record({ full: fc.boolean() }),
  fc.record({ cutOff: fc.subarray(['m0', 'm1', 'm2', 'm3']) }),
  settings,
);
const action = fc.oneof(
  { weight: 6, arbitrary: fc.record({ server: fc.nat(), change }) },
  fc.record({ add: settings }),
  fc.record({ copies: fc.integer({ min: 1, max: 3 }) }),
  fc.record({ waitMs: fc.constant(40_000) }),
);
const scenario = fc.record({
  copies: fc.integer({ min: 1, max: 3 }),
  slots: fc.constantFrom(1, 7, 32),
  servers: fc.array(settings, { minLength: 1, maxLength: 5 }),
  script: fc.array(fc.tuple(action, fc.nat(4)), { maxLength: 30, size: 'max' }),
});

type Action = typeof action extends fc.Arbitrary<infer Value> ? Value : never;

function act(tier: ModelTier, action: Action): void {
  if ('add' in action) tier.add(action.add);
  else if ('waitMs' in action) tier.wallMs += action.waitMs;
  else if ('copies' in action)
    Object.assign(tier.spec, { ...action, minCopies: Math.max(1, action.copies - 1) });
  else {
    const server = Object.assign(tier.server(action.server % tier.servers.length), action.change);
    server.cutOff = server.cutOff.filter((id) => id !== server.member);
  }
}

function checkStep(tier: ModelTier): boolean {
  const before: Table = tier.table;
  if (!tier.step()) return false;
  expect(tier.table.version).toBe(before.version + 1);
  for (const [number, slot] of tier.table.slots.entries()) {
    const old = before.slots[number];
    if (isDeepStrictEqual(slot, old)) continue;
    expect(slot.epoch - 1).toBe(old?.epoch);
    const copies = tier.servers.filter(({ member }) => inSyncOf(slot).includes(member));
    expect(copies.every(({ complete }) => complete.has(number))).toBe(true);
    expect(copies.some(({ state }) => state === 'up')).toBe(true);
  }
  return true;
}

test('whatever happens, only complete copies are in sync, and the tier converges once faults stop', () => {
  const property = fc.property(scenario, ({ copies, slots, servers, script }) => {
    const tier = new ModelTier({ copies, slots }, servers);
    for (const [action, steps] of script) {
      act(tier, action);
      for (let step = 0; step < steps; step++) checkStep(tier);
    }
    // Lasting faults must not keep the planner busy either.
    tier.settle();

    for (const server of tier.servers)
      Object.assign(server, { state: 'up', full: false, cutOff: [] });
    tier.settle();
    tier.wallMs += 10 * tier.spec.repairAfterMs;
    expect(tier.settle()).toEqual([]);
    const wanted = tier.servers.filter((server) => server.wanted).map(({ member }) => member);
    for (const slot of tier.table.slots) {
      expect(slot).toEqual({
        epoch: slot.epoch,
        primary: slot.primary,
        backups: slot.backups,
        joining: [],
        away: slot.away,
      });
      expect(inSyncOf(slot)).toHaveLength(Math.min(tier.spec.copies, tier.table.members.length));
      if (wanted.length >= tier.spec.copies)
        expect(wanted).toEqual(expect.arrayContaining(holdersOf(slot)));
    }
  });
  fc.assert(property, { numRuns: 300 });
}, 120_000);
