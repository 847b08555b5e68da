import { expect, test } from 'vitest';
import { inSyncOf, type Slot } from '../../../core/cluster/table.ts';
import { type ModelServer, ModelTier } from '../../../test/support/model-tier.ts';
import { assessTier } from '../recovery/health.ts';
import { MAX_JOINS } from '../recovery/repair.ts';
import { planTier } from './tier.ts';

const copiesPerSlot = (tier: ModelTier): number[] =>
  [...new Set(tier.table.slots.map((slot) => inSyncOf(slot).length))].sort();
const onlySlot = (tier: ModelTier): Slot => tier.table.slots[0] as Slot;
const holder = (tier: ModelTier, id: string | undefined): ModelServer =>
  tier.servers.find(({ member }) => member === id) as ModelServer;

test.each(['dead', 'stopping'] as const)(
  'a %s member is out of every slot after one table, and gets them back',
  (state) => {
    const tier = new ModelTier({ copies: 2 }, 4);
    const server = tier.server(1);
    const held = tier.slotsOf(server);
    server.state = state;
    expect(tier.settle()).toHaveLength(1);
    expect(tier.slotsOf(server)).toEqual([]);
    expect(tier.table.members[1]?.state).toBe(state === 'dead' ? 'down' : 'active');
    server.state = 'up';
    tier.settle();
    expect(tier.slotsOf(server)).toEqual(held);
    expect(tier.primariesOf(server)).toBe(256);
    expect(tier.table.slots.some((slot) => slot.away)).toBe(false);
  },
);

test('a moment of silence changes nothing', () => {
  const tier = new ModelTier({ copies: 2 }, 3);
  tier.server(0).state = 'quiet';
  expect(tier.settle()).toEqual([]);
});

test('copies are rebuilt elsewhere only after the grace period', () => {
  const tier = new ModelTier({ copies: 2 }, 4);
  tier.server(0).state = 'dead';
  tier.settle();
  tier.wallMs += tier.spec.repairAfterMs - 1;
  expect(tier.settle()).toEqual([]);
  tier.wallMs += 1;
  tier.settle();
  expect(copiesPerSlot(tier)).toEqual([2]);
});

test('a replaced volume is a new member, and its copies are rebuilt at once', () => {
  const tier = new ModelTier({ copies: 2 }, 3);
  const old = tier.server(0).member;
  Object.assign(tier.server(0), tier.emptyVolume());
  tier.settle();
  expect(copiesPerSlot(tier)).toEqual([2]);
  expect(tier.table.members.map(({ id }) => id)).not.toContain(old);
});

test('a slot below minCopies does not wait, and is repaired before the others', () => {
  const tier = new ModelTier({ copies: 3, slots: 4096 }, 4);
  tier.server(0).state = 'dead';
  tier.server(1).state = 'dead';
  tier.settle();
  expect(copiesPerSlot(tier)).toEqual([2]);

  const urgent = new ModelTier({ copies: 3, minCopies: 1, repairAfterMs: 0, slots: 4096 }, 5);
  urgent.slowJoins = true;
  urgent.server(0).state = 'dead';
  urgent.server(1).state = 'dead';
  urgent.settle();
  const joining = urgent.table.slots.filter((slot) => slot.joining.length > 0);
  expect(joining.length).toBeGreaterThanOrEqual(MAX_JOINS);
  expect(joining.every((slot) => slot.backups.length === 0)).toBe(true);
});

test('a slot keeps naming all its copies until one of them is known to live', () => {
  const tier = new ModelTier({ copies: 2, slots: 1 }, 3);
  const before = onlySlot(tier);
  const backup = holder(tier, before.backups[0]);
  holder(tier, before.primary).state = 'dead';
  for (const state of ['quiet', 'dead'] as const) {
    backup.state = state;
    tier.settle();
    expect(onlySlot(tier)).toEqual(before);
  }
  backup.state = 'up';
  tier.settle();
  expect(onlySlot(tier).primary).toBe(backup.member);
});

test('a report from an earlier epoch promotes nothing', () => {
  const tier = new ModelTier({ copies: 1, slots: 1 }, 2);
  tier.spec.copies = 2;
  tier.step();
  const observation = tier.observe();
  expect(planTier(observation)?.table.slots[0]?.backups).toHaveLength(1);
  const slots = [{ ...onlySlot(tier), epoch: onlySlot(tier).epoch + 1 }];
  expect(planTier({ ...observation, table: { ...tier.table, slots } })).toBeUndefined();
});

test('a backup that its primary cannot reach stays out until it can', () => {
  const tier = new ModelTier({ copies: 2, slots: 1 }, 2);
  const { primary, backups } = onlySlot(tier);
  holder(tier, primary).cutOff = backups;
  tier.settle();
  expect(onlySlot(tier)).toMatchObject({ primary, backups: [], joining: [] });
  holder(tier, primary).cutOff = [];
  tier.settle();
  expect(onlySlot(tier)).toMatchObject({ primary, backups });
});

test('a primary that reaches neither backup is the one taken out', () => {
  const tier = new ModelTier({ copies: 3, slots: 1 }, 3);
  const { primary, backups } = onlySlot(tier);
  holder(tier, primary).cutOff = backups;
  tier.settle();
  expect(inSyncOf(onlySlot(tier)).sort()).toEqual(backups.toSorted());
});

test('a damaged copy is refilled, unless no good one is left', () => {
  const tier = new ModelTier({ copies: 2, slots: 1 }, 2);
  const { primary, backups, epoch } = onlySlot(tier);
  const damage = (member: string) => ({ slot: 0, epoch, member, reason: 'a checksum is wrong' });
  holder(tier, primary).damaged = [primary, ...backups].map(damage);
  expect(tier.settle()).toEqual([]);
  holder(tier, primary).damaged = [damage(primary)];
  tier.step();
  expect(onlySlot(tier)).toMatchObject({ primary: backups[0], backups: [], joining: [primary] });
  tier.settle();
  expect(copiesPerSlot(tier)).toEqual([2]);
});

test('accepting a loss picks the newest leftover, and does nothing for a member that answers', () => {
  const tier = new ModelTier({ copies: 3, minCopies: 1, slots: 1 }, 3);
  const oldest = tier.server(0);
  const newer = tier.server(1);
  const last = tier.server(2);
  tier.spec.acceptLoss = [last.member];
  expect(tier.settle()).toEqual([]);
  tier.spec.acceptLoss = [];
  for (const server of [oldest, newer, last]) {
    server.state = 'dead';
    tier.settle();
  }
  oldest.state = 'up';
  newer.state = 'up';
  tier.settle();
  expect(inSyncOf(onlySlot(tier))).toEqual([last.member]);
  tier.spec.acceptLoss = [last.member];
  tier.step();
  expect(onlySlot(tier)).toMatchObject({
    primary: newer.member,
    backups: [],
    joining: [],
    acceptLoss: true,
  });
  tier.settle();
  expect(onlySlot(tier).acceptLoss).toBeUndefined();
  expect(copiesPerSlot(tier)).toEqual([2]);
});

test('an accepted loss does not cover damage that comes later', () => {
  const tier = new ModelTier({ copies: 1, slots: 1 }, 1);
  const server = tier.server(0);
  const damage = () => [
    { slot: 0, epoch: onlySlot(tier).epoch, member: server.member, reason: 'a bad row' },
  ];
  const awaited = () => assessTier(tier.observe(), tier.table).awaited.map(({ id }) => id);
  server.damaged = damage();
  tier.spec.acceptLoss = [server.member];
  tier.settle();
  expect([onlySlot(tier).acceptLoss, awaited()]).toEqual([true, []]);
  tier.spec.acceptLoss = [];
  tier.settle();
  server.damaged = damage();
  expect([onlySlot(tier).acceptLoss, awaited()]).toEqual([undefined, [server.member]]);
});

test('accepting the loss of one member does not give up another that is only down', () => {
  const tier = new ModelTier({ copies: 2, slots: 1 }, 3);
  const { primary, backups } = onlySlot(tier);
  for (const id of [primary, ...backups]) holder(tier, id).state = 'dead';
  tier.spec.acceptLoss = [primary];
  tier.settle();
  expect(onlySlot(tier)).toEqual({ epoch: 2, primary: backups[0], backups: [], joining: [] });
});

test('no first table is made while a wanted server is missing, or over stored tables', () => {
  const tier = new ModelTier({}, 2);
  expect(planTier({ ...tier.observe(), table: undefined })).toBeUndefined();
  tier.history.length = 0;
  tier.server(1).state = 'quiet';
  expect(tier.step()).toBe(false);
  tier.server(1).state = 'up';
  expect(tier.step()).toBe(true);
});

test('a full member returns to its own slots while it has room to catch up, and only then', () => {
  const tier = new ModelTier({ copies: 2, slots: 4 }, 2);
  const server = tier.server(1);
  server.state = 'dead';
  tier.settle();
  server.state = 'up';
  const joiningWith = (freeBytes: number): string[] | undefined => {
    const observation = tier.observe();
    const disk = { totalBytes: 2e9, freeBytes, reserveBytes: 1e9, full: true };
    Object.assign(observation.sightings.get(server.name)?.report ?? {}, { disk });
    return planTier(observation)?.table.slots.flatMap((slot) => slot.joining);
  };
  expect(joiningWith(1e6)).toEqual([]);
  expect(joiningWith(9e8)).toEqual(Array(4).fill(server.member));
});
