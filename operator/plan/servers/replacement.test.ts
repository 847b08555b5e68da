import { describe, expect, test } from 'vitest';
import { ModelTier } from '../../../test/support/model-tier.ts';
import { demoTier, smallWorld } from '../../../test/support/model-world.ts';
import { adoptionOf, obstacleToTable } from '../recovery/adoption.ts';
import { assessTier } from '../recovery/health.ts';
import { planBudget } from './disruption.ts';
import { planGroups } from './groups.ts';
import { planReplacements } from './replacement.ts';
import { describeRestarts, outdatedServers, planRestarts } from './rollout.ts';

const MINUTE = 60_000;
const running = (...names: string[]) =>
  new Map(names.map((name) => [name, { revision: 'old', state: 'running' as const }]));

function kill(tier: ModelTier, ...ordinals: number[]): void {
  for (const ordinal of ordinals) tier.server(ordinal).state = 'dead';
  tier.settle();
}

function rebuild(tier: ModelTier): void {
  tier.wallMs += 10 * MINUTE;
  tier.settle();
}

describe('a lost server', () => {
  const replaced = (tier: ModelTier, lost: Record<string, number>, spec = {}, deleted = []) => {
    const instances = running(...tier.servers.map(({ name }) => name), ...Object.keys(lost));
    return planReplacements({
      world: smallWorld({ instances, deletedVolumes: deleted }, spec),
      servers: tier.servers,
      lostFor: new Map(Object.entries(lost)),
      tables: { mds: tier.table },
      tiers: { mds: assessTier(tier.observe(), tier.table) },
      sightings: tier.observe().sightings,
    });
  };
  const LOST = { 'demo-mds-2': 10 * MINUTE };

  test('is replaced once its time is up and its copies are rebuilt, unless the spec forbids it', () => {
    const tier = demoTier(3);
    kill(tier, 2);
    expect(replaced(tier, LOST)).toEqual([]);
    tier.slowJoins = true;
    rebuild(tier);
    expect(replaced(tier, LOST)).toEqual([]);
    tier.slowJoins = false;
    tier.settle();
    expect(replaced(tier, LOST)).toEqual(['demo-mds-2']);
    expect(replaced(tier, { 'demo-mds-2': 10 * MINUTE - 1 })).toEqual([]);
    expect(replaced(tier, LOST, { replaceAfterSeconds: 601 })).toEqual([]);
    expect(replaced(tier, LOST, { replaceLostServers: false })).toEqual([]);
    expect(replaced(tier, {}, { replaceLostServers: false }, ['demo-mds-2'])).toEqual([
      'demo-mds-2',
    ]);
  });

  test.each<[string, (tier: ModelTier) => unknown]>([
    ['another holder is silent', (tier) => (tier.server(0).state = 'quiet')],
    ['another holder has died', (tier) => kill(tier, 0)],
    [
      'a copy is damaged',
      (tier) => {
        const { epoch, primary } = tier.table.slots[0];
        tier.server(0).damaged = [{ slot: 0, epoch, member: primary, reason: 'a bad row' }];
      },
    ],
  ])('keeps its volume while %s', (_, mishap) => {
    const tier = demoTier(3);
    kill(tier, 2);
    rebuild(tier);
    mishap(tier);
    expect(replaced(tier, LOST)).toEqual([]);
  });

  test('keeps a volume that has the only copy, however long it is lost', () => {
    const tier = demoTier(3, { copies: 1, minCopies: 1 });
    kill(tier, 2);
    rebuild(tier);
    expect(replaced(tier, { 'demo-mds-2': 1e6 * MINUTE }, {}, ['demo-mds-2'])).toEqual([]);
  });

  test('keeps a deleted claim for as long as it holds a slot', () => {
    const tier = demoTier(3);
    expect(replaced(tier, {}, {}, ['demo-mds-2'])).toEqual([]);
    tier.server(2).wanted = false;
    tier.settle();
    expect(replaced(tier, {}, {}, ['demo-mds-2'])).toEqual(['demo-mds-2']);
  });

  test('is replaced sooner if its volume was emptied', () => {
    const tier = demoTier(3);
    expect(replaced(tier, { 'demo-mds-3': 1000 })).toEqual([]);
    expect(replaced(tier, { 'demo-mds-3': MINUTE / 2 })).toEqual(['demo-mds-3']);
  });

  test('holds up no restart', () => {
    const instances = running('demo-mds-0', 'demo-mds-1');
    instances.set('demo-mds-2', { revision: 'old', state: 'stopping' });
    const world = smallWorld({ instances, lost: new Map([['demo-mds-2', 'gone']]) });
    const outdated = outdatedServers(world, planGroups(world, {}, new Map()));
    expect(outdated.map(({ name }) => name)).toEqual(['demo-mds-0', 'demo-mds-1']);
    const findings = [{ reason: 'NodeLost', message: '' }];
    expect(planRestarts(world, outdated, new Map(), { findings })).toEqual(['demo-mds-0']);
  });
});

test('no restart ends a volume whose claim is deleted', () => {
  const world = smallWorld({ instances: running('demo-mds-0'), deletedVolumes: ['demo-mds-0'] });
  expect(outdatedServers(world, planGroups(world, {}, new Map()))).toEqual([]);
});

test.each([
  [[], 'in turn'],
  [['ServersNotReady', 'CopiesMissing'], 'once every slot has its copies'],
  [['ServersNotReady'], 'once every server answers'],
  [['Settling', 'Moving'], 'once the cluster is past Moving'],
])('with %j, restarts say that they come %s', (reasons, when) => {
  const findings = reasons.map((reason) => ({ reason, message: '' }));
  expect(describeRestarts(['a'], findings)).toBe(`a will restart ${when}`);
});

test('a larger volume restarts no server, and nor does a revision of the first release', () => {
  const patternOf = (size: string) => {
    const world = smallWorld({ image: 'dirpath:1' });
    world.pools[0].spec.storage.size = size;
    world.pools[0].spec.resources = { requests: { cpu: '50m', memory: '128Mi' } };
    return planGroups(world, {}, new Map()).groups.find(({ role }) => role === 'mds').pattern;
  };
  expect(patternOf('20Gi').revision).toBe(patternOf('10Gi').revision);
  expect(patternOf('10Gi').formerRevision).toBe('0f58cae290510f8d');
});

describe('spares', () => {
  const table = new ModelTier({ slots: 1 }, 1).table;
  const tables = { index: table, mds: table, osd: table };
  const planned = (lost: Record<string, number>, world = smallWorld()) =>
    planGroups(world, tables, new Map(), new Map(Object.entries(lost)));
  const extra = (...args: Parameters<typeof planned>) =>
    planned(...args)
      .servers.filter(({ name, wanted }) => wanted && !/(index|osd)-[01]|mds-[012]/.test(name))
      .map(({ name }) => name);
  const NODE = { 'demo-index-0': 5 * MINUTE, 'demo-mds-0': 5 * MINUTE, 'demo-osd-1': 5 * MINUTE };

  test('start when repair is due, in the tiers that have too few servers', () => {
    expect(extra(NODE)).toEqual(['demo-index-2', 'demo-osd-2']);
    expect(extra({ 'demo-index-0': MINUTE })).toEqual([]);
    expect(extra({ 'demo-index-0': 0 }, smallWorld({}, { minCopies: 2 }))).toEqual([
      'demo-index-2',
    ]);
    expect(extra(NODE, smallWorld({}, { replaceLostServers: false }))).toEqual([]);
    expect(extra({}, smallWorld({ deletedVolumes: ['demo-osd-0'] }))).toEqual(['demo-osd-2']);
  });

  test('start where the others are too full, and stay under a new leader', () => {
    const tier = demoTier(3);
    kill(tier, 0);
    const spares = (freeBytes: number) => {
      const { sightings } = tier.observe();
      for (const { report } of sightings.values()) report.disk.freeBytes = 1e6 + freeBytes;
      const lostFor = new Map([['demo-mds-0', 5 * MINUTE]]);
      return planGroups(smallWorld(), tables, sightings, lostFor).groups[1].spares;
    };
    // Each of the two others has to hold 16 slots of 1,000 bytes.
    expect([spares(20_000), spares(16_000)]).toEqual([[], ['demo-mds-3']]);
    const world = smallWorld({ spareVolumes: ['demo-index-2'] });
    expect(extra({ 'demo-index-0': 0 }, world)).toEqual(['demo-index-2']);
  });

  test('pass over an emptied volume that was on the lost node', () => {
    expect(extra({ 'demo-index-0': 5 * MINUTE, 'demo-index-2': 5 * MINUTE })).toEqual([
      'demo-index-3',
    ]);
  });

  test('are kept from the other servers, and do not count once they have a volume', () => {
    const apart = (world) => planned(NODE, world).groups[0].apart;
    expect(apart(smallWorld())).toEqual(['demo-index-2', 'demo-index-1']);
    expect(apart(smallWorld({ volumes: ['demo-index-2'] }))).toEqual([
      'demo-index-0',
      'demo-index-1',
    ]);
    expect(apart(smallWorld({}, { waitForFreeNode: false }))).toEqual([]);
  });
});

describe('a cluster that is applied again', () => {
  /** The one tier stands for all three. */
  const afterScalingDown = () => {
    const tier = demoTier(5);
    const early = tier.table;
    for (const server of tier.servers.slice(3)) server.wanted = false;
    tier.settle();
    const stored = (table = tier.table) => ({
      ...tier.observe(),
      tables: {},
      found: { index: table, mds: table, osd: table },
      strays: [],
      lost: ['demo-mds-0', 'demo-mds-4'],
      waitedMs: 0,
    });
    return { tier, early, stored };
  };

  test('does not wait for an emptied volume, and leaves room for what that may hold', () => {
    const { tier, stored } = afterScalingDown();
    expect(adoptionOf(stored(), tier.table)).toBe(tier.table);
    tier.server(4).state = 'dead';
    expect(obstacleToTable(stored(), 'mds')).toBeUndefined();
    expect(obstacleToTable({ ...stored(), lost: [] }, 'mds')).toBeDefined();
    expect(obstacleToTable({ ...stored(), lost: [], waitedMs: MINUTE }, 'mds')).toBeUndefined();
    const { version, slots } = adoptionOf(stored(), tier.table);
    expect(version).toBeGreaterThan(tier.table.version + 100);
    expect(slots[0].epoch).toBeGreaterThan(tier.table.slots[0].epoch + 100);
  });

  test('waits while a holder is unheard or replaced, a newer table is known, or a tier has none', () => {
    const { tier, early, stored } = afterScalingDown();
    const waits = (tables) => obstacleToTable(tables, 'mds')?.reason === 'WaitingForServers';
    tier.server(4).state = 'dead';
    expect(waits(stored({ ...tier.table, version: early.version }))).toBe(true);
    expect(waits({ ...stored(), found: { mds: tier.table } })).toBe(true);
    tier.server(0).state = 'dead';
    expect(waits(stored())).toBe(true);
    Object.assign(tier.server(0), tier.emptyVolume());
    expect(waits(stored())).toBe(true);
  });
});

describe('a disruption budget', () => {
  const budgetOf = (tier: ModelTier, deleted = []) =>
    planBudget(tier.observe(), assessTier(tier.observe(), tier.table).findings, deleted);
  const onNodes = (...nodes: string[]) =>
    new ModelTier(
      { slots: 16 },
      nodes.map((domain) => ({ domain })),
    );

  test('lets one server go, then the others on its node, and nobody else', () => {
    const tier = onNodes('a', 'b', 'c', 'a');
    expect(budgetOf(tier)).toEqual({ guarded: ['mds-0', 'mds-1', 'mds-2', 'mds-3'], mayStop: 1 });
    kill(tier, 0);
    expect(budgetOf(tier)).toEqual({ guarded: ['mds-1', 'mds-2'], mayStop: 0 });
    tier.server(0).state = 'up';
    tier.slowJoins = true;
    tier.settle();
    expect(budgetOf(tier)).toEqual({ guarded: ['mds-0', 'mds-1', 'mds-2', 'mds-3'], mayStop: 0 });
  });

  test('keeps a server on the same node that has the other copy', () => {
    const tier = onNodes('a', 'a', 'a');
    kill(tier, 0);
    expect(budgetOf(tier)).toEqual({ guarded: ['mds-1', 'mds-2'], mayStop: 0 });
  });

  test('lets none go while one whose claim is deleted holds a slot', () => {
    expect(budgetOf(onNodes('a', 'b'), ['mds-1']).mayStop).toBe(0);
  });

  test('does not count a server whose copies have been rebuilt', () => {
    const tier = onNodes('a', 'b', 'c');
    kill(tier, 0);
    rebuild(tier);
    expect(budgetOf(tier)).toEqual({ guarded: ['mds-1', 'mds-2'], mayStop: 1 });
  });
});
