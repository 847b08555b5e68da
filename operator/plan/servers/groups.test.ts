import { expect, test } from 'vitest';
import type { Tables } from '../../../core/cluster/table.ts';
import { ModelTier } from '../../../test/support/model-tier.ts';
import { demoTier, smallWorld } from '../../../test/support/model-world.ts';
import type { Finding } from '../findings.ts';
import type { Sighting } from '../observation.ts';
import type { Instance, World } from '../observed-state.ts';
import { adoptionSource, obstacleToTable, type StoredTables } from '../recovery/adoption.ts';
import { assessTier } from '../recovery/health.ts';
import { planGroups } from './groups.ts';
import { outdatedServers, planRestarts } from './rollout.ts';

const MOVING: Finding = { reason: 'Moving', message: '' };

function mdsReplicas(
  world: World,
  tables: Tables,
  sightings: ReadonlyMap<string, Sighting>,
): number | undefined {
  return planGroups(world, tables, sightings).groups.find(({ name }) => name === 'demo-mds')
    ?.replicas;
}

test('a server stays until no slot names it and it has the table that says so', () => {
  const tier = demoTier(5);
  const other = new ModelTier({ slots: 1 }, 1).table;
  const replicas = (sightings = tier.observe().sightings) =>
    mdsReplicas(smallWorld(), { index: other, mds: tier.table, osd: other }, sightings);
  const stale = tier.observe().sightings;
  for (const server of tier.servers.slice(3)) server.wanted = false;
  tier.step();
  expect(replicas()).toBe(5);
  tier.settle();
  expect(replicas(stale)).toBe(5);
  expect(replicas()).toBe(3);
});

test('a draining server that restarts is kept while its copies are nowhere else', () => {
  const tier = demoTier(2);
  const other = new ModelTier({ slots: 1 }, 1).table;
  Object.assign(tier.server(1), { wanted: false, state: 'dead' });
  tier.settle();
  expect(tier.slotsOf(tier.server(1))).toEqual([]);
  const world = smallWorld({ pools: [], groups: [{ pool: 'demo', role: 'mds' }] });
  expect(
    mdsReplicas(world, { index: other, mds: tier.table, osd: other }, tier.observe().sightings),
  ).toBe(2);
});

test('while a table is missing, a server is started on every volume', () => {
  const world = smallWorld({ volumes: ['demo-mds-4', 'old-osd-0'] });
  expect(mdsReplicas(world, {}, new Map())).toBe(5);
  expect(planGroups(world, {}, new Map()).strays).toEqual(['old-osd-0']);
});

test('the newest stored table is adopted, but not before every volume has been heard', () => {
  const tier = demoTier(3);
  const storedTables = (strays: string[] = []): StoredTables => ({
    ...tier.observe(),
    tables: {},
    found: { mds: tier.table },
    strays,
    lost: [],
    waitedMs: 0,
  });
  const newer = storedTables();
  Object.assign(newer.sightings.get('demo-mds-1')?.report.versions ?? {}, { mds: 9 });
  expect(adoptionSource(newer, 'mds')?.name).toBe('demo-mds-1');
  expect(obstacleToTable(newer, 'mds')).toBeUndefined();

  expect(obstacleToTable({ ...storedTables(['old-mds-0']), found: {} }, 'mds')?.reason).toBe(
    'StrayVolumes',
  );
  expect(obstacleToTable(storedTables(['old-mds-0']), 'mds')).toBeUndefined();
  Object.assign(newer.sightings.get('demo-mds-1')?.report ?? {}, { cluster: 'another' });
  expect(obstacleToTable(newer, 'mds')?.reason).toBe('MixedVolumes');
  tier.server(2).state = 'dead';
  expect(obstacleToTable(storedTables(), 'mds')?.message).toContain('demo-mds-2');
});

test('outdated servers restart one at a time by domain, and only when all is calm, unless they do not run', () => {
  const instance = (domain: string): Instance => ({ revision: 'old', state: 'running', domain });
  const instances = new Map(
    [instance('b'), instance('a'), instance('b')].map((value, at) => [`demo-mds-${at}`, value]),
  );
  const world = smallWorld({ instances });
  const restarts = (isStable: boolean) =>
    planRestarts(world, outdatedServers(world, planGroups(world, {}, new Map())), new Map(), {
      findings: isStable ? [] : [MOVING],
    });
  expect(restarts(true)).toEqual(['demo-mds-1']);
  expect(restarts(false)).toEqual([]);
  instances.set('demo-mds-2', { ...instance('b'), state: 'stopping' });
  expect(restarts(true)).toEqual([]);
  instances.set('demo-mds-2', { ...instance('b'), state: 'starting' });
  expect(restarts(false)).toEqual(['demo-mds-2']);
});

test('findings name the cause and the remedy', () => {
  const findingsOf = (tier: ModelTier) =>
    Object.fromEntries(
      assessTier(tier.observe(), tier.table).findings.map(({ reason, message }) => [
        reason,
        message,
      ]),
    );
  const tier = demoTier(2);
  expect(findingsOf(tier)).toEqual({});
  tier.server(0).full = true;
  expect(findingsOf(tier).DiskFull).toMatch(/demo-mds-0 .* 1000000 bytes .* delete files/);
  for (const server of tier.servers) {
    server.state = 'dead';
    tier.settle();
  }
  expect(findingsOf(tier).SlotsUnavailable).toContain('bring back demo-mds-1 (member m1), or');
  expect(Object.keys(findingsOf(new ModelTier({ copies: 3 }, 1)))).toEqual([
    'BelowMinCopies',
    'CopiesMissing',
    'TooFewMembers',
  ]);
  expect(
    Object.keys(findingsOf(new ModelTier({}, [{ domain: 'a/1' }, { domain: 'a/1' }]))),
  ).toEqual(['DomainsShared']);
  expect(findingsOf(new ModelTier({}, [{ domain: 'a/1' }, { domain: 'a/2' }]))).toEqual({});
});
