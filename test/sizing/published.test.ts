import { expect, test } from 'vitest';
import { Calls } from '../../sizing/model/calls.ts';
import { RenameExperiment } from '../../sizing/model/renames.ts';
import { turnOf } from '../../sizing/strategies/anglecut.ts';
import { dealOut } from '../../sizing/strategies/d2-tree.ts';
import { Hba } from '../../sizing/strategies/hba.ts';
import { STRATEGIES, type StrategyName } from '../../sizing/strategies/index.ts';
import { EVEN_PATHS, numbered, settingOf, stage, treeOf } from './stage.ts';

test.each([
  [10, 8, 82.3],
  [10, 16, 99.6],
  [100, 8, 11.7],
])(
  'HBA on %i servers with %i bits for a file finds %f percent without a broadcast',
  (servers, bits, published) => {
    expect(100 * (1 - 0.6185 ** bits) ** (servers - 1)).toBeCloseTo(published, 0);
    const tree = treeOf(numbered(40_000, (n) => `d${n % 100}/f${n}`));
    const hba = new Hba(settingOf(tree, servers), bits);
    const calls = new Calls(servers, 1);
    const seen = { forwarded: 0, broadcast: 0 };
    // Each name is asked for once, so the level of recent names has nothing to add.
    for (const entry of tree.entries()) {
      const before = calls.toServers;
      hba.locate(entry, calls);
      const made = calls.toServers - before;
      if (made > 1) seen[made === 2 ? 'forwarded' : 'broadcast']++;
    }
    const measured = (100 * seen.forwarded) / (seen.forwarded + seen.broadcast);
    expect(Math.abs(measured - published)).toBeLessThan(2);
  },
);

test('AngleCut puts position (0, 2, 1), among 3 and 2 siblings, at 60 degrees if a sector has 80', () => {
  expect(turnOf(80, 1, 0, 4) + turnOf(80, 2, 2, 3) + turnOf(80, 3, 1, 2)).toBe(60);
  expect(turnOf(80, 1, 2, 4) + turnOf(80, 2, 0, 1)).toBe(160);
});

test('D2-Tree deals .5 .2 .1 .1 .1 out to capacities .5 .3 .2 as {1}, {2, 3}, {4, 5}', () => {
  expect(dealOut([0.5, 0.2, 0.1, 0.1, 0.1], [0.5, 0.3, 0.2])).toEqual([0, 1, 1, 2, 2]);
});

test.each([1, 2, 5, 12])(
  'a cold open at depth %i takes 2n + 1 calls by walking and 3 by DirPath',
  (depth) => {
    const path = numbered(depth, (n) => `n${n}`).join('/');
    const open = (name: StrategyName) => {
      const { run, calls } = stage(name, [path], 4);
      const bundled = run('stat', path);
      return { bundled, unbundled: bundled + calls.lookups, warm: run('stat', path) };
    };
    expect(open('file-hash')).toEqual({ unbundled: 2 * depth + 1, bundled: depth + 1, warm: 1 });
    expect(open('static-subtree')).toEqual(open('file-hash'));
    expect(open('dirpath')).toEqual({ unbundled: 3, bundled: 2, warm: 1 });
  },
);

test('renaming 1% to 5% of directories moves what the shape of the tree calls for', () => {
  const tree = treeOf(EVEN_PATHS);
  const before = tree.entries().map(({ name, pathHash }) => [name, pathHash]);
  const moved = (name: StrategyName): number[] =>
    new RenameExperiment(tree, 1)
      .run([STRATEGIES[name](settingOf(tree, 8))])
      .flat()
      .map((cost) => cost.meanMovedPercent);
  // A file has two directories above it and a lower directory one. One new hash in 8 names the same
  // server.
  const byPath = ((2 * 4000 + 200) / 4210) * (7 / 8);
  const byName = (4200 / 4210) * (7 / 8);
  const expected = {
    'file-hash': byPath,
    'lazy-hybrid': byPath,
    'directory-hash': byPath,
    'directory-name-hash': byName,
  };
  // Among 210 directories, chance has a standard deviation of about 3%.
  for (const [name, perPercent] of Object.entries(expected))
    for (const [at, percent] of moved(name as StrategyName).entries())
      expect(Math.abs(percent / (at + 1) / perPercent - 1), name).toBeLessThan(0.09);
  const still = [
    'dirpath',
    'static-subtree',
    'dynamic-subtree',
    'buckets-hash',
    'buckets-lightest',
    'bwmms',
    'hba',
    'anglecut',
    'd2-tree',
  ] as const;
  for (const name of still) expect(moved(name), name).toEqual([0, 0, 0, 0, 0]);
  expect(tree.entries().map(({ name, pathHash }) => [name, pathHash])).toEqual(before);
});

test('hashing by file balances best, then by directory, then by subtree', () => {
  const imbalance = (name: StrategyName) =>
    stage(name, EVEN_PATHS, 8).simulation.entriesPerServer().imbalance;
  expect(imbalance('file-hash')).toBeLessThan(imbalance('directory-hash'));
  expect(imbalance('directory-hash')).toBeLessThan(imbalance('static-subtree'));
  expect(imbalance('static-subtree')).toBeCloseTo(1.6);
});
