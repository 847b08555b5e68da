import { expect, test } from 'vitest';
import { readManifests } from '../../operator/api/manifests.ts';
import type { Rates } from '../../sizing/input/bench.ts';
import { OPERATIONS } from '../../sizing/model/step.ts';
import { makePlan } from '../../sizing/plan.ts';
import { mixedRate, type Needs, recommend } from '../../sizing/recommend.ts';
import type { Result } from '../../sizing/result.ts';
import { fileOf, numbered, OPTIONS, treeOf } from './stage.ts';

const NEEDS: Needs = {
  name: 'files',
  operationsPerSecond: 50_000,
  serverRate: 10_000,
  utilizationPercent: 50,
  entries: 1000,
  serverEntries: 1e6,
  copies: 3,
  slots: 1024,
};

const at = (servers: number, loadImbalance = 1) =>
  ({
    servers,
    loadImbalance,
    finalEntryImbalance: 1,
    callsPerOperation: 1.5,
    indexCallsPerOperation: 0.5,
  }) as Result;

test('the size is the smallest that carries the load, the entries and the copies', () => {
  const even = [at(4), at(16)];
  expect(recommend(even, NEEDS)).toMatchObject({
    servers: 10,
    limitedBy: 'load',
    busiestPerSecond: 5000,
    indexPerSecond: 25_000,
  });
  expect(recommend(even, { ...NEEDS, entries: 1e7 })).toMatchObject({
    servers: 30,
    limitedBy: 'entries',
  });
  expect(recommend(even, { ...NEEDS, operationsPerSecond: 1 })).toMatchObject({
    servers: 3,
    limitedBy: 'copies',
  });
  expect(recommend([at(1)], { ...NEEDS, operationsPerSecond: 1, copies: 1 })).toMatchObject({
    servers: 1,
    limitedBy: 'copies',
  });
  expect(recommend([at(1)], NEEDS).servers).toBe(10);
});

test('an uneven load needs more servers, and one that does not spread fits none', () => {
  expect(recommend([at(4, 1.5), at(16, 1.5)], NEEDS).servers).toBe(15);
  expect(recommend([at(4, 2), at(16, 8)], NEEDS)).toMatchObject({
    servers: null,
    manifest: null,
    busiestPerSecond: 25_000,
  });
});

test('the manifest is valid, and has volumes for the entries', () => {
  const { manifest } = recommend([at(4)], {
    ...NEEDS,
    entries: 1e9,
    serverEntries: 1e8,
    slots: 2048,
  });
  expect(readManifests(Buffer.from(manifest as string), 'plan')).toMatchObject([
    {
      kind: 'DirPathCluster',
      metadata: { name: 'files' },
      spec: { copies: 3, slots: { mds: 2048 } },
    },
    {
      kind: 'MdsPool',
      spec: { clusterRef: { name: 'files' }, replicas: 30, storage: { size: '48Gi' } },
    },
    { kind: 'OsdPool', spec: { replicas: 3 } },
  ]);
});

test('a mix of operations takes the sum of their times', () => {
  const each = (value: number) =>
    Object.fromEntries(OPERATIONS.map((operation) => [operation, value])) as Rates;
  expect(
    mixedRate({ ...each(1000), stat: 9000 }, { ...each(0), stat: 90, create: 10 }),
  ).toBeCloseTo(5000);
});

test('a trace is planned for its busiest ten seconds, and paths that the tree lacks are reported', async () => {
  const lines = [
    ...numbered(10, (n) => `${n},stat,a/b`),
    ...numbered(500, (n) => `${3600 + n / 100},stat,a/c`),
  ];
  const plan = (trace: string[]) =>
    makePlan(
      { kind: 'listing', tree: treeOf(['a/b']), prefix: [] },
      {
        ...OPTIONS,
        servers: [3],
        strategies: [],
        serverRate: 1000,
        trace: fileOf(`time,op,path\n${trace.join('\n')}`),
      },
    );
  const { workload, recommendation, warnings } = await plan(lines);
  expect(workload).toMatchObject({ operations: 510, peakPerSecond: 50, unknownPaths: 1 });
  expect(recommendation).toMatchObject({ operationsPerSecond: 50, servers: 3 });
  expect(warnings[0]).toMatch(/taken to exist: 1\./);
  await expect(plan(['0,stat,a/b'])).rejects.toThrow('give --rate');
});
