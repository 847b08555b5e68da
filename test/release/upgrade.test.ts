import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import { inspect } from '../../operator/runtime/local/processes.ts';
import { conditionOf, kill, manifestOf, serverPids, storedTable } from '../scenario/operator.ts';
import { CLI, LocalCluster } from '../support/local-cluster.ts';
import { buildRelease, RELEASES, type Release } from './build.ts';
import { runReleased } from './command.ts';

// The life of one cluster that the first release started. Each test goes on from the one before.

const WRITER = join(import.meta.dirname, '../scenario/writer.ts');
const TODAYS_LIBRARY = join(import.meta.dirname, '../../client/index.ts');
const SLOTS = { slots: { mds: 8, osd: 8 } };
const SERVERS = 6;

let release: Release;
let cluster: LocalCluster;
let loads = 0;

const released = (...args: string[]) => runReleased(release, cluster.directory, ...args);
const volumeOf = (server: string) => join(cluster.directory, 'servers', server);

beforeAll(async () => {
  release = await buildRelease(RELEASES[0]);
  cluster = await LocalCluster.create();
  await released('up', '--detach', '-f', await cluster.manifest(manifestOf({ cluster: SLOTS })));
  await writeFile(join(cluster.scratch, 'first'), Buffer.alloc(100_000, 'first'));
  await released('put', join(cluster.scratch, 'first'), '/first');
});

afterAll(() => cluster?.remove());

/** A client that ends at its first error, and reads all that it wrote back when it is stopped. */
async function startWriter(library: string): Promise<() => Promise<void>> {
  const writer = spawn(process.execPath, [WRITER, pathToFileURL(library).href, `/${++loads}`], {
    env: { ...process.env, DIRPATH_CONNECT: cluster.connectionFile },
  });
  onTestFinished(() => void writer.kill('SIGKILL'));
  writer.stdin.on('error', () => {});
  const exited = once(writer, 'exit');
  const errors = text(writer.stderr);
  await once(writer.stdout, 'readable');
  const output = text(writer.stdout);
  return async () => {
    writer.stdin.end();
    expect({ code: (await exited)[0], errors: await errors }).toEqual({ code: 0, errors: '' });
    const { files } = JSON.parse((await output).trim().split('\n').at(-1) as string);
    expect(files).toBeGreaterThan(0);
  };
}

async function underLoad(work: () => Promise<unknown>): Promise<void> {
  const stops = await Promise.all([release.library, TODAYS_LIBRARY].map(startWriter));
  await work();
  await Promise.all(stops.map((stop) => stop()));
}

/** What `look` gives, again and again until `work` has ended. */
async function watch<T>(work: Promise<unknown>, look: () => Promise<T>): Promise<T[]> {
  const seen: T[] = [];
  const ended = work.then(() => true);
  do seen.push(await look());
  while (!(await Promise.race([ended, delay(100)])));
  return seen;
}

/** The script that each server runs, of those that have a process. */
async function runningCommands(): Promise<string[]> {
  const commands = [];
  for (const server of await readdir(join(cluster.directory, 'servers'))) {
    const { pid } = JSON.parse(await readFile(join(volumeOf(server), 'endpoint.json'), 'utf8'));
    const line = (await inspect(pid))?.command;
    commands.push(...[CLI, release.command].filter((command) => line?.includes(command)));
  }
  return commands;
}

async function expectFirstFile(run: (...args: string[]) => Promise<string>): Promise<void> {
  expect(await run('cat', '/first')).toBe(Buffer.alloc(100_000, 'first').toString());
}

test('with the level held, an upgrade can be taken back', async () => {
  await underLoad(() => cluster.run('upgrade', '--max-feature-level', '1'));
  expect(await runningCommands()).toEqual(Array(SERVERS).fill(CLI));
  expect(await cluster.status()).toMatchObject({
    featureLevel: 1,
    members: Array(SERVERS).fill({ supportedLevel: SUPPORTED_LEVEL, recordedLevel: 1 }),
  });
  expect(await conditionOf(cluster, 'LevelCurrent')).toMatchObject({ reason: 'LevelHeld' });
  await cluster.run('put', join(cluster.scratch, 'first'), '/second');

  await cluster.run('down');
  await released('up', '--detach');
  await released('wait');
  expect(await runningCommands()).toEqual(Array(SERVERS).fill(release.command));
  await expectFirstFile(released);
  expect(await released('cat', '/second')).toBe(await released('cat', '/first'));
  await released('fsck');
});

test('an upgrade under load goes one server at a time, and then raises the level', async () => {
  await cluster.run('apply', '-f', await cluster.manifest(manifestOf({ cluster: SLOTS })));
  await underLoad(async () => {
    const upgrade = cluster.run('upgrade');
    const [moments, statuses] = await Promise.all([
      watch(upgrade, runningCommands),
      watch(upgrade, () => cluster.run('status')),
    ]);
    expect(Math.min(...moments.map((commands) => commands.length))).toBe(SERVERS - 1);
    expect(moments.some((commands) => new Set(commands).size === 2)).toBe(true);
    expect(statuses.join('')).toMatch(/Feature level 1\. Too old for level \d+: demo-/);
    expect(statuses.join('')).toMatch(
      /LevelPending: feature level \d+ waits for an upgrade of demo-/,
    );
  });

  expect(await runningCommands()).toEqual(Array(SERVERS).fill(CLI));
  expect(await cluster.status()).toMatchObject({
    healthy: true,
    featureLevel: SUPPORTED_LEVEL,
    members: Array(SERVERS).fill({ recordedLevel: SUPPORTED_LEVEL }),
  });
  expect(await cluster.run('status')).toContain(`Feature level ${SUPPORTED_LEVEL}.\n`);
  const { origin } = new URL((await cluster.run('page')).trim());
  const metrics = await (await fetch(`${origin}/metrics`)).text();
  expect(metrics).toContain(`dirpath_operator_feature_level{cluster="demo"} ${SUPPORTED_LEVEL}\n`);
  expect(metrics).toContain('events_total{cluster="demo",reason="FeatureLevelRaised"} 1\n');
  await expectFirstFile(released);
  await cluster.run('fsck');
});

test("the release refuses an upgraded volume, and the release's operator does not lower the level", async () => {
  const pids = await serverPids(cluster);
  await kill(await cluster.operatorPid());
  await released('up', '--detach');
  // That operator starts the server again with the release's code, and fails its slots over.
  await kill(pids['demo-mds-0']);
  await expect
    .poll(() => released('status'))
    .toContain(`has data format ${SUPPORTED_LEVEL}, and this release reads 1`);
  await expect.poll(() => storedTable(cluster, 'mds')).not.toHaveProperty('featureLevel');
  await underLoad(() => expectFirstFile(released));
  expect((await cluster.status()).featureLevel).toBe(SUPPORTED_LEVEL);

  await kill(await cluster.operatorPid());
  await cluster.run('up', '--detach');
  await cluster.run('wait');
  expect(await storedTable(cluster, 'mds')).toMatchObject({ featureLevel: SUPPORTED_LEVEL });
});

test('a server of the release with an empty volume joins only once it is upgraded', async () => {
  const name = 'demo-mds-2';
  const recordOf = (server: string) => join(cluster.directory, 'processes', `${server}.json`);
  const flags = ['--data', volumeOf(name), '--key-file', join(cluster.directory, 'cluster.key')];
  const anyPorts = ['--listen', '127.0.0.1:0', '--http', '127.0.0.1:0'];
  await mkdir(volumeOf(name));
  const old = promisify(execFile)(process.execPath, [
    release.command,
    'mds',
    ...flags,
    ...anyPorts,
  ]);
  onTestFinished(() => void old.child.kill('SIGKILL'));
  // With the record of a current server, the operator takes it over and does not restart it.
  const record = JSON.parse(await readFile(recordOf('demo-mds-0'), 'utf8'));
  await writeFile(recordOf(name), JSON.stringify({ ...record, pid: old.child.pid }));
  await cluster.run('scale', 'mds', '3');

  await expect
    .poll(() => conditionOf(cluster, 'Ready'))
    .toMatchObject({
      reason: 'ServersTooOld',
      message: `${name} cannot join; run a release that supports feature level ${SUPPORTED_LEVEL}`,
    });
  expect((await storedTable(cluster, 'mds')).members).toHaveLength(2);

  // It comes back with today's code, and with tables from which the release dropped the levels.
  old.child.kill('SIGTERM');
  await old;
  await cluster.run('wait');
  expect((await cluster.status()).members).toContainEqual(
    expect.objectContaining({ name, state: 'active', recordedLevel: SUPPORTED_LEVEL }),
  );
});
