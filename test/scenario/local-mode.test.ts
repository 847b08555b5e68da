import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import { ROLES } from '../../core/cluster/table.ts';
import { inspect } from '../../operator/runtime/local/processes.ts';
import { CLI, LocalCluster } from '../support/local-cluster.ts';
import { kill, manifestOf, seed, serverPids, startForTest, storedTable } from './operator.ts';

const refusal = (message: string) => ({ code: 1, stderr: expect.stringContaining(message) });

test('up in the foreground suggests what to try, and SIGINT stops every server', async () => {
  const cluster = await LocalCluster.create();
  onTestFinished(() => cluster.remove());
  const up = spawn(process.execPath, [
    CLI,
    '--dir',
    cluster.directory,
    'up',
    '--mds',
    '1',
    '--osd',
    '1',
  ]);
  const exit = once(up, 'exit');
  expect(String(await once(up.stdout, 'data'))).toContain('put README.md');
  const pids = Object.values(await serverPids(cluster));
  expect(pids).toHaveLength(3);
  expect(await cluster.attempt('up', '--mds', '2')).toMatchObject(
    refusal(`already running (pid ${up.pid})`),
  );

  const metrics = `http://${JSON.parse(await readFile(join(cluster.directory, 'operator.json'), 'utf8')).httpAddress}/metrics`;
  expect(await (await fetch(metrics)).text()).toContain(
    'dirpath_operator_members{cluster="demo",tier="mds",state="active"} 1',
  );
  up.kill('SIGINT');
  expect(await exit).toEqual([0, null]);
  for (const pid of pids) expect(await inspect(pid)).toBeUndefined();
  expect(await cluster.attempt('wait')).toMatchObject(refusal('no operator runs'));
});

test('bad manifests and files of unknown formats are refused by name, and change nothing', async () => {
  const cluster = await LocalCluster.create();
  onTestFinished(() => cluster.remove());
  const attempt = async (command: string, text: string) =>
    cluster.attempt(command, '-f', await cluster.manifest(text));
  expect(await attempt('up', manifestOf({ cluster: { copys: 1 } }))).toMatchObject(
    refusal('spec.copys: unknown field'),
  );
  expect(await cluster.attempt('up', '--copies', '0')).toMatchObject(refusal('spec.copies'));
  expect(await attempt('apply', manifestOf())).toMatchObject(refusal('there is no local cluster'));
  expect(existsSync(cluster.directory)).toBe(false);

  await cluster.run(
    'up',
    '--detach',
    '-f',
    await cluster.manifest(manifestOf({ mds: 1, cluster: { copies: 1 } })),
  );
  await cluster.run('down');
  const stored = join(cluster.directory, 'spec/manifests.json');
  const before = await readFile(stored, 'utf8');
  expect(
    await attempt('apply', manifestOf({ mds: 3, cluster: { slots: { mds: 8 } } })),
  ).toMatchObject(refusal('spec.slots: is immutable'));
  expect(await attempt('apply', manifestOf().replace('demo', 'other'))).toMatchObject(
    refusal('metadata.name: this directory holds'),
  );
  expect(await cluster.attempt('scale', 'mds', '999')).toMatchObject(refusal('spec.replicas'));
  expect(await readFile(stored, 'utf8')).toBe(before);

  for (const [file, known] of [
    ['servers/demo-mds-0/member.json', `up to ${SUPPORTED_LEVEL}`],
    ['tables/osd.json', '1'],
    ['spec/manifests.json', '1'],
  ] as const) {
    const path = join(cluster.directory, file);
    await writeFile(path, (await readFile(path, 'utf8')).replace(/"format":\d+/, '"format":99'));
    expect(await cluster.attempt('up', '--detach')).toMatchObject(
      refusal(`format 99, and this release reads ${known}`),
    );
    await cluster.run('down');
  }
});

test('after kill -9 of everything, up moves nothing; without its tables, it takes them from the servers', async () => {
  const cluster = await startForTest(manifestOf({ mds: 3 }));
  const expectFiles = await seed(cluster);
  await cluster.run('scale', 'mds', '2');
  await cluster.run('wait');
  const slots = () =>
    Promise.all(ROLES.map(async (tier) => (await storedTable(cluster, tier)).slots));
  const before = await slots();
  await kill(await cluster.operatorPid(), ...Object.values(await serverPids(cluster)));
  await cluster.run('up', '--detach');
  await cluster.run('wait');
  expect(await slots()).toEqual(before);

  await cluster.run('down');
  await rm(join(cluster.directory, 'tables'), { recursive: true });
  await cluster.run('up', '--detach');
  await cluster.run('wait');
  expect(await slots()).toEqual(before);
  await cluster.run('scale', 'mds', '3');
  await cluster.run('wait');
  await expectFiles();
});

test('down needs no operator, and spares a process that got the pid of a server', async () => {
  const cluster = await startForTest(manifestOf({ mds: 1, cluster: { copies: 1 } }));
  const { 'demo-mds-0': killed, ...others } = await serverPids(cluster);
  await kill(await cluster.operatorPid(), killed);
  const stranger = spawn(process.execPath, ['-e', 'setInterval(() => {}, 1000)']);
  onTestFinished(() => void stranger.kill());
  for (const file of [
    'operator.json',
    'processes/demo-mds-0.json',
    'servers/demo-mds-0/endpoint.json',
  ]) {
    const path = join(cluster.directory, file);
    await writeFile(
      path,
      JSON.stringify({ ...JSON.parse(await readFile(path, 'utf8')), pid: stranger.pid }),
    );
  }
  process.kill(others['demo-osd-0'] as number, 'SIGSTOP');
  await cluster.run('down');
  for (const pid of Object.values(others)) expect(await inspect(pid)).toBeUndefined();
  expect(await inspect(stranger.pid as number)).toBeDefined();
});

test('removing the directory of a running cluster ends its processes', async () => {
  const cluster = await startForTest(manifestOf({ mds: 1, cluster: { copies: 1 } }));
  const pids = [await cluster.operatorPid(), ...Object.values(await serverPids(cluster))];
  await rm(cluster.directory, { recursive: true, maxRetries: 5 });
  for (const pid of pids) await expect.poll(() => inspect(pid)).toBeUndefined();
});
