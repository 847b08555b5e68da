import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { holdersOf, ROLES } from '../../core/cluster/table.ts';
import { localStage } from './local-stage.ts';
import {
  conditionOf,
  kill,
  manifestOf,
  seed,
  serverPids,
  startForTest,
  storedTable,
} from './operator.ts';
import { underLoad } from './stage.ts';

test('an operator killed in the middle of a move adopts the servers and finishes it', async () => {
  const slow = manifestOf({ cluster: { moveBytesPerSecond: 1024 } });
  const cluster = await startForTest(slow);
  const expectFiles = await seed(cluster);
  const isMoving = async (): Promise<boolean> =>
    (await storedTable(cluster, 'osd')).slots.some((slot) => slot.joining.length > 0);
  await cluster.run('scale', 'osd', '3');
  await expect.poll(isMoving).toBe(true);
  await kill(await cluster.operatorPid());
  expect(await isMoving()).toBe(true);
  const pids = await serverPids(cluster);

  await cluster.run(
    'up',
    '--detach',
    '-f',
    await cluster.manifest(manifestOf({ osd: { replicas: 3 } })),
  );
  await cluster.run('wait');
  expect(await serverPids(cluster)).toMatchObject(pids);
  const { members, slots } = await storedTable(cluster, 'osd');
  expect(
    members.map(({ id }) => slots.filter((slot) => holdersOf(slot).includes(id)).length).sort(),
  ).toEqual([21, 21, 22]);
  await expectFiles();
});

test('while the operator is suspended clients go on and wait does not return; afterwards it condemns nobody', async () => {
  const cluster = await startForTest(manifestOf());
  const tables = () => Promise.all(ROLES.map((tier) => storedTable(cluster, tier)));
  const [before, operator] = [await tables(), await cluster.operatorPid()];
  process.kill(operator, 'SIGSTOP');
  await underLoad(localStage(cluster), 'a suspended operator', async () => {
    expect((await cluster.attempt('wait', '--timeout', '4')).stderr).toContain(
      'the operator does not answer',
    );
  });
  process.kill(operator, 'SIGCONT');
  await cluster.run('wait');
  expect(await tables()).toEqual(before);
});

test('a frozen server is failed over and gets its slots back, and a killed one is started again', async () => {
  const cluster = await startForTest(manifestOf({ mds: 3 }));
  const pids = await serverPids(cluster);
  const holders = async () =>
    (await storedTable(cluster, 'mds')).slots.map((slot) => holdersOf(slot).sort());
  const before = await holders();
  await underLoad(localStage(cluster), 'a frozen MDS', async () => {
    process.kill(pids['demo-mds-0'] as number, 'SIGSTOP');
    await expect
      .poll(async () => (await storedTable(cluster, 'mds')).members[0]?.state)
      .toBe('down');
  });
  expect(await conditionOf(cluster, 'Redundant')).toMatchObject({
    status: 'False',
    reason: 'CopiesMissing',
  });
  await underLoad(localStage(cluster), 'a resumed MDS and a killed OSD', async () => {
    process.kill(pids['demo-mds-0'] as number, 'SIGCONT');
    await kill(pids['demo-osd-1']);
    await cluster.run('wait');
  });
  expect(await holders()).toEqual(before);
  expect((await serverPids(cluster))['demo-osd-1']).toBeGreaterThan(0);
  await cluster.run('fsck');
});

test('restartedAt restarts every server under load', async () => {
  const cluster = await startForTest(manifestOf());
  const before = Object.values(await serverPids(cluster));
  await underLoad(localStage(cluster), 'a rolling restart', async () => {
    await cluster.run(
      'apply',
      '-f',
      await cluster.manifest(manifestOf({ cluster: { restartedAt: 'now' } })),
    );
    await cluster.run('wait');
  });
  expect(
    Object.values(await serverPids(cluster)).filter((pid) => !before.includes(pid)),
  ).toHaveLength(6);
  await cluster.run('fsck');
});

test('slots whose only copy is destroyed wait, until the loss is accepted', async () => {
  const cluster = await startForTest(manifestOf({ cluster: { copies: 1 } }));
  expect((await cluster.attempt('accept-loss', 'demo-osd-1')).stderr).toContain('nothing is lost');
  const lost = (await storedTable(cluster, 'osd')).members[1]?.id as string;
  await cluster.run('down');
  await rm(join(cluster.directory, 'servers/demo-osd-1'), { recursive: true });
  expect((await cluster.attempt('up', '--detach')).stderr).toContain(
    `bring back demo-osd-1 (member ${lost})`,
  );

  await cluster.run('accept-loss', lost);
  await cluster.run('wait');
  expect((await storedTable(cluster, 'osd')).members.map(({ id }) => id)).not.toContain(lost);
  await (await seed(cluster))();
});

test('a full disk and too few members show in the conditions, and clear again', async () => {
  const cluster = await startForTest(manifestOf({ mds: 1, osd: { reserveBytes: 2 ** 50 } }));
  expect(await conditionOf(cluster, 'SpaceAvailable')).toMatchObject({
    status: 'False',
    message: expect.stringContaining(`${2 ** 50} bytes`),
  });
  expect((await cluster.attempt('wait', '--timeout', '1')).stderr).toContain(
    '1 mds server cannot hold 2 copies',
  );
  await cluster.run('apply', '-f', await cluster.manifest(manifestOf()));
  await cluster.run('wait');
  expect((await conditionOf(cluster, 'SpaceAvailable'))?.status).toBe('True');
});
