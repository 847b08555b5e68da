import { inspect } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import {
  clusterLevelOf,
  INITIAL_LEVEL,
  SUPPORTED_LEVEL,
} from '../../core/cluster/feature-level.ts';
import { ROLES, type Table } from '../../core/cluster/table.ts';
import { describeDirectories } from '../../core/protocol/placement-operations.ts';
import { RECORD_LEVELS } from '../../node/schema/log-records.ts';
import { ENTRY_ROW } from '../../node/schema/rows.ts';
import type { Shape, SimulatedCluster } from './cluster/cluster.ts';
import { create } from './model/file-operations.ts';
import { scene } from './scene.ts';
import { simulate } from './simulate.ts';
import { Stage } from './stage.ts';

const PAIRS: Shape = {
  spec: { copies: 2, slots: { mds: 2, osd: 1 } },
  replicas: { index: 2, mds: 2, osd: 2 },
};
const HELD: Shape = { ...PAIRS, spec: { ...PAIRS.spec, maxFeatureLevel: INITIAL_LEVEL } };

const levelOf = ({ api }: SimulatedCluster) => clusterLevelOf(api.tables);
const recordedLevels = ({ pods }: SimulatedCluster) =>
  new Set([...pods.values()].map(({ volume }) => volume.level));
const findingsOf = ({ operator }: SimulatedCluster) => operator.reconciler.assessment?.findings;

async function releaseHold(cluster: SimulatedCluster) {
  cluster.shape = PAIRS;
  await cluster.operator.reconciler.refresh();
  await cluster.converge();
}

/** Gives a definition a level until the test ends. */
function setLevel<Key extends string>(owner: { [name in Key]?: number }, key: Key) {
  const before = owner[key];
  owner[key] = SUPPORTED_LEVEL;
  onTestFinished(() => {
    owner[key] = before;
  });
}

scene('a new cluster has the supported level when it is ready', PAIRS, async ({ cluster }) => {
  expect(levelOf(cluster)).toBe(SUPPORTED_LEVEL);
  expect(recordedLevels(cluster)).toEqual(new Set([SUPPORTED_LEVEL]));
});

scene('a hold leaves no mark on any volume, and never lowers the level', HELD, async (stage) => {
  const { cluster } = stage;
  expect(levelOf(cluster)).toBe(INITIAL_LEVEL);
  expect(recordedLevels(cluster)).toEqual(new Set([INITIAL_LEVEL]));
  expect(findingsOf(cluster)).toMatchObject([{ reason: 'LevelHeld' }]);
  await releaseHold(cluster);
  expect(levelOf(cluster)).toBe(SUPPORTED_LEVEL);
  cluster.shape = HELD;
  await cluster.converge();
  expect(levelOf(cluster)).toBe(SUPPORTED_LEVEL);
  expect(findingsOf(cluster)).toEqual([]);
});

scene('a server that is too old stops, and does not become a member', PAIRS, async (stage) => {
  const { cluster } = stage;
  cluster.supportedLevel = INITIAL_LEVEL;
  cluster.shape = { ...PAIRS, replicas: { ...PAIRS.replicas, mds: 3 } };
  await cluster.scheduler.sleep(5000);
  expect(cluster.api.tables.mds?.members).toHaveLength(2);
  expect(cluster.scheduler.trace.join('\n')).toContain(
    `the cluster has feature level ${SUPPORTED_LEVEL}, and this release supports up to 1`,
  );
  for (const pod of cluster.pods.values()) pod.supportedLevel = SUPPORTED_LEVEL;
  await cluster.converge();
  expect(cluster.api.tables.mds?.members).toHaveLength(3);
});

scene('the level outlives tables from which an old operator dropped it', PAIRS, async (stage) => {
  const { cluster } = stage;
  cluster.operator.process.kill();
  for (const tier of ROLES) {
    const { featureLevel, requiredLevel, ...table } = cluster.api.tables[tier] as Table;
    cluster.api.tables[tier] = { ...table, version: table.version + 1 };
  }
  // With the hold, only what the servers report can bring the level back.
  cluster.shape = HELD;
  cluster.startOperator();
  await cluster.converge();
  expect(levelOf(cluster)).toBe(SUPPORTED_LEVEL);
});

scene('an operation is sent only from its level on', HELD, async (stage) => {
  const { cluster, session } = stage;
  const { router } = session.cluster;
  const ask = () => router.call(describeDirectories, { directories: [] });
  setLevel(describeDirectories, 'level');
  expect(router.allows(describeDirectories)).toBe(false);
  await expect(ask()).rejects.toMatchObject({ code: 'ENOTSUP' });

  // The client hears of the level before the primary does.
  const primary = stage.podOf(stage.slot('index', 0).primary);
  const table = router.tables.latest.index as Table;
  router.tables.offer({ ...table, version: table.version + 1, featureLevel: SUPPORTED_LEVEL });
  expect(router.allows(describeDirectories)).toBe(true);
  const levelAtAnswer = ask().then(() => primary.server?.report().levels?.feature);
  await cluster.scheduler.sleep(500);
  await releaseHold(cluster);
  expect(await levelAtAnswer).toBe(SUPPORTED_LEVEL);
});

test.each([
  ['row', () => setLevel(ENTRY_ROW, 'level'), /is written only from feature level/],
  ['log record', () => setLevel(RECORD_LEVELS, 'append'), /the volume has the level of a record/],
])('a %s is written only from its level on', async (_, raiseItsLevel, complaint) => {
  raiseItsLevel();
  const write = (shape: Shape) =>
    simulate(1, async (scheduler) => {
      const stage = await Stage.set(scheduler, shape);
      await stage.perform(create('/a', 1, 'A'));
    });
  expect((await write(PAIRS)).failure).toBeUndefined();
  const { failure, trace } = await write(HELD);
  expect(failure).toBeDefined();
  expect(`${inspect(failure)}\n${trace.join('\n')}`).toMatch(complaint);
});
