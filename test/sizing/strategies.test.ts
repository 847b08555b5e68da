import { describe, expect, test } from 'vitest';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { Chance } from '../../sizing/model/seeded-random.ts';
import { OPERATIONS } from '../../sizing/model/step.ts';
import type { PlanOptions } from '../../sizing/options.ts';
import { makePlan } from '../../sizing/plan.ts';
import type { Result } from '../../sizing/result.ts';
import { STRATEGY_NAMES } from '../../sizing/strategies/index.ts';
import { ModelTier } from '../support/model-tier.ts';
import { EVEN_PATHS, fileOf, numbered, OPTIONS, stage, treeOf } from './stage.ts';

async function resultsOf(
  options: Partial<PlanOptions>,
  paths = EVEN_PATHS,
): Promise<Record<string, Result>> {
  const plan = await makePlan(
    { kind: 'listing', tree: treeOf(paths), prefix: [] },
    { ...OPTIONS, servers: [8], ...options },
  );
  return Object.fromEntries(plan.results.map((result) => [result.strategy, result]));
}

test.each(STRATEGY_NAMES)(
  '%s reaches each entry on its server, whatever has happened to the tree',
  (name) => {
    const { tree, simulation, replay, calls } = stage(name, EVEN_PATHS.slice(0, 600), 5);
    const chance = new Chance(7, 'workload');
    for (let n = 0; n < 4000; n++) {
      const [entry, other] = [
        chance.pick(tree.entries()),
        chance.pick([tree.root, ...tree.directories()]),
      ];
      const operation = chance.pick([...OPERATIONS, 'create', 'mkdir'] as const);
      const fresh = [...other.path, `n${n}`];
      const removes = operation === 'unlink' || operation === 'rmdir';
      if ((removes && entry.size > 5) || (operation === 'rename' && other.isWithin(entry)))
        continue;
      const path = operation === 'create' || operation === 'mkdir' ? fresh : entry.path;
      replay.apply({ atMs: n * 10, operation, path, to: fresh });
    }
    replay.finish();
    for (const entry of tree.entries().filter(({ children }) => !children)) {
      simulation.locate(entry, true);
      expect(calls.takeLoad().of(simulation.strategy.serverOf(entry))).toBeGreaterThan(0);
    }
    for (const servers of [6, 5, 2, 1]) {
      simulation.resize(servers);
      const used = new Set(tree.entries().map((entry) => simulation.strategy.serverOf(entry)));
      expect([...used].filter((server) => !(server >= 0 && server < servers))).toEqual([]);
    }
  },
);

describe('dirpath', () => {
  test("places an entry where the operator's first table has its directory's slot", () => {
    const { tree, simulation } = stage('dirpath', EVEN_PATHS, 5);
    const { table } = new ModelTier({ slots: 64, copies: 2 }, 5);
    const primaryOf = (id: number) => table.slots[slotOfDirectory(id, 64)]?.primary;
    expect(tree.entries().map((entry) => `m${simulation.strategy.serverOf(entry)}`)).toEqual(
      tree.entries().map(({ parent }) => primaryOf(parent.directoryId)),
    );
  });

  test('splits a large directory, after which the attributes of some files are a call away', () => {
    const paths = numbered(20_000, (n) => `big/f${n}`);
    const { simulation, run } = stage('dirpath', paths, 4);
    expect(simulation.entriesPerServer().imbalance).toBeLessThan(1.05);
    run('stat', 'big/f0');
    expect(new Set(paths.slice(0, 100).map((path) => run('stat', path)))).toEqual(new Set([1, 2]));
    expect(new Set(paths.slice(-100).map((path) => run('stat', path)))).toEqual(new Set([1]));
  });

  test('splits a directory in a storm of creates, but not in a drizzle', async () => {
    const at = async (rate: number) =>
      (await resultsOf({ workload: 'create-storm', rate, operations: 9000, strategies: [] }))
        .dirpath;
    expect((await at(100))?.loadImbalance).toBeGreaterThan(6);
    expect((await at(30_000))?.loadImbalance).toBeLessThan(2);
  });

  test('gives readers to a directory that is read fast, and to no other', async () => {
    const at = async (perSecond: number) => {
      const lines = numbered(30_000, (n) => `${n / perSecond},stat,top0/d0/f${200 * (n % 20)}`);
      return (
        await resultsOf({
          trace: fileOf(`time,op,path\n${lines.join('\n')}`),
          servers: [4],
          strategies: [],
        })
      ).dirpath;
    };
    expect(await at(400)).toMatchObject({ loadImbalance: 4, movedByBalancing: 0 });
    expect((await at(2000))?.loadImbalance).toBeLessThan(1.5);
  });
});

test('a new server takes its share from a table, nearly all from a modulus, and nothing from recorded owners', async () => {
  const results = await resultsOf({ slots: 256, operations: 500 });
  const near = (name: string, percent: number, within: number) =>
    expect(Math.abs((results[name]?.movedOnAddPercent as number) - percent), name).toBeLessThan(
      within,
    );
  near('lazy-hybrid', 100 / 9, 2);
  near('dirpath', 100 / 9, 7);
  near('file-hash', 800 / 9, 2);
  for (const name of ['static-subtree', 'buckets-lightest', 'bwmms', 'hba']) near(name, 0, 1e-9);
  expect(results.hba?.movedOnRemovePercent).toBeCloseTo(12.5, -0.6);
});

test('the strategies that balance do better under a lasting skew than those that they build on', async () => {
  const chance = new Chance(1, 'workload');
  // Two thirds go to one top-level subtree, and half of those to one file.
  const pathOf = (n: number) =>
    EVEN_PATHS[[0, 10 * chance.below(400), chance.below(4000)][n % 3] as number];
  const trace = fileOf(
    `time,op,path\n${numbered(18_000, (n) => `${n / 200},stat,${pathOf(n)}`).join('\n')}`,
  );
  const results = await resultsOf({ trace });
  const load = (name: string) => results[name]?.loadImbalance as number;
  expect(load('static-subtree')).toBeGreaterThan(5);
  for (const name of ['dynamic-subtree', 'anglecut', 'd2-tree']) {
    expect(load(name), name).toBeLessThan(4);
    expect(results[name]?.movedByBalancing, name).toBeGreaterThan(0);
  }
  expect(results['static-subtree']?.movedByBalancing).toBe(0);
  expect(load('lazy-hybrid')).toBeGreaterThan(3);
  expect(results['dynamic-hashing']?.movedOnAddPercent).toBeGreaterThan(8);
  expect(load('dynamic-hashing')).toBeLessThan(1.5);
});

test('Lazy Hybrid pays for a rename on the next use, with one or two messages, and file hash at once', () => {
  const paths = numbered(100, (n) => `a/b/f${n}`);
  const lazy = stage('lazy-hybrid', paths, 8);
  expect(lazy.run('rename', 'a', 'z')).toBe(1);
  expect(['f0', 'f1', 'f0'].map((name) => lazy.run('stat', `z/b/${name}`))).toEqual([3, 2, 1]);
  const eager = stage('file-hash', paths, 8);
  expect(eager.run('rename', 'a', 'z')).toBeGreaterThan(eager.simulation.moved.byRenames);
  expect(eager.simulation.moved.byRenames).toBeGreaterThan(75);
});

test('BWMMS keeps files with their parent, and sends 98% of directories elsewhere', () => {
  const { serverOf } = stage(
    'bwmms',
    numbered(5000, (n) => `p/d${n}/f`),
    8,
  );
  const directories = numbered(5000, (n) => `p/d${n}`);
  expect(directories.filter((path) => serverOf(`${path}/f`) !== serverOf(path))).toEqual([]);
  expect(directories.filter((path) => serverOf(path) === serverOf('p')).length / 5000).toBeCloseTo(
    0.02,
    2,
  );
});

test('buckets are filled in turn, and a directory of several is searched server by server', () => {
  const { simulation, run } = stage(
    'buckets-lightest',
    numbered(1023, (n) => `d/f${n}`),
    4,
  );
  expect(simulation.entriesPerServer().counts).toEqual([256, 256, 256, 256]);
  expect(['f0', 'f0', 'f300', 'f1022'].map((name) => run('stat', `d/${name}`))).toEqual([
    2, 1, 2, 4,
  ]);
});

test('HBA finds a recent name without a broadcast, and a renamed one where it was', () => {
  const { run, serverOf } = stage('hba', EVEN_PATHS, 100);
  const paths = numbered(20, (n) => EVEN_PATHS[n * 200] as string);
  const servers = paths.map(serverOf);
  expect(Math.max(...paths.map((path) => run('stat', path)))).toBeGreaterThanOrEqual(100);
  expect(Math.max(...paths.map((path) => run('stat', path)))).toBe(2);
  run('rename', 'top0', 'other');
  expect(paths.map((path) => serverOf(path.replace('top0', 'other')))).toEqual(servers);
});

test('D2-Tree reads its top anywhere and writes it everywhere', () => {
  const { run } = stage('d2-tree', EVEN_PATHS, 8);
  expect([run('stat', 'top0'), run('setattr', 'top0'), run('setattr', 'top0/d0/f0')]).toEqual([
    1, 8, 1,
  ]);
});

test('a cache misses as its size calls for', async () => {
  const trace = fileOf(
    `time,op,path\n${numbered(4000, (n) => `${n},stat,${EVEN_PATHS[n]}`).join('\n')}`,
  );
  const misses = async (cache: number) =>
    (await resultsOf({ trace, cache, strategies: [] })).dirpath?.clientMissesPerOperation;
  // The trace goes round 200 directories.
  expect([await misses(200), await misses(199)]).toEqual([0.05, 1]);
});

test('a result depends on the seed, and not on which other strategies run', async () => {
  const options = { workload: 'renames', operations: 2000 } as const;
  const all = await resultsOf(options);
  expect(all['file-hash']?.movedByWorkloadRenames).toBeGreaterThan(0);
  expect(all.dirpath?.movedByWorkloadRenames).toBe(0);
  expect(all).toMatchObject(await resultsOf({ ...options, strategies: ['hba', 'anglecut'] }));
  expect((await resultsOf({ ...options, strategies: [], seed: 2 })).dirpath).not.toEqual(
    all.dirpath,
  );
});

test('a run with 128 servers finishes', async () => {
  const results = Object.values(await resultsOf({ servers: [128], slots: 1024, operations: 30 }));
  expect(results.map(({ strategy }) => strategy)).toEqual(STRATEGY_NAMES);
  for (const { entriesPerServer } of results)
    expect([entriesPerServer.length, entriesPerServer.reduce((sum, count) => sum + count)]).toEqual(
      [128, 4210],
    );
});
