import { readFile } from 'node:fs/promises';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { clusterStatus } from '../../client/admin/status.ts';
import { whereIs } from '../../client/admin/where.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster, processUser } from '../../client/library/connect.ts';
import { pathsOf } from '../../operator/runtime/local/files.ts';
import { localConditions } from '../../operator/runtime/local/progress.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { anyOf, Load } from './load.ts';
import { manifestOf } from './manifest.ts';

// The thresholds are so low that any machine reaches them. Each test turns on only what it is
// about.

const NEVER = 1_000_000;
const QUIET = {
  sustainSeconds: 1,
  minRequestsPerSecond: NEVER,
  readers: { readsPerSecond: NEVER },
  shards: { writesPerSecond: NEVER },
};

let local: LocalCluster;
let cluster: Cluster;
let client: DirPathClient;
const loads: Load[] = [];
const directories = Array.from({ length: 48 }, (_, number) => `/d${number}`);

function manifest({ balancer = {}, pins = [] as object[], main = {} }): string {
  const spec = { copies: 1, slots: { mds: 24, osd: 1 }, balancer: { ...QUIET, ...balancer }, pins };
  return manifestOf(spec, { main: { replicas: 2, ...main }, side: { replicas: 1 } });
}

const apply = async (settings: Parameters<typeof manifest>[0]) =>
  local.run('apply', '-f', await local.manifest(manifest(settings)));
const start = (request: () => Promise<unknown>): void => void loads.push(new Load(8, request, 200));
const stopLoads = (): Promise<unknown> => Promise.all(loads.splice(0).map((load) => load.stop()));
const log = (): Promise<string> => readFile(pathsOf(local.directory).operatorLog, 'utf8');
const condition = async (type: string) =>
  (await localConditions(local.directory))?.find((each) => each.type === type);

async function shardsOf(path: string) {
  // This also fetches the newest tables.
  await clusterStatus(cluster);
  return (await whereIs(cluster, processUser(), path)).locations.filter(
    ({ part }) => part === 'entries',
  );
}

const serversOf = async (...paths: string[]): Promise<string[]> => {
  const shards = await Promise.all(paths.map(shardsOf));
  return [...new Set(shards.flat().map(({ primary }) => primary))].sort();
};

async function operatorMetrics(): Promise<string> {
  const { httpAddress } = JSON.parse(await readFile(pathsOf(local.directory).operator, 'utf8'));
  return (await fetch(`http://${httpAddress}/metrics`)).text();
}

beforeAll(async () => {
  local = await LocalCluster.start(manifest({}));
  cluster = await openCluster(local.connectionFile);
  client = new DirPathClient(cluster, processUser(), 'none');
  await Promise.all(directories.map((path) => client.mkdir(path)));
}, 300_000);
afterEach(stopLoads);
afterAll(async () => {
  cluster?.close();
  await local?.remove();
});

test('a read-hot directory gets readers that clients use and status shows, and loses them', async () => {
  await apply({ balancer: { readers: { readsPerSecond: 5 } } });
  await client.mkdir('/hot\x1b[2J');
  await client.writeFile('/hot\x1b[2J/f', '');
  start(() => client.stat('/hot\x1b[2J/f'));
  const busyMembers = async () =>
    (await local.status()).members.filter((m) => m.role === 'mds' && m.requestsPerSecond > 2);
  await expect.poll(busyMembers).toHaveLength(3);
  const readers = [expect.stringContaining('-mds-'), expect.stringContaining('-mds-')];
  await expect
    .poll(async () => (await clusterStatus(cluster)).hotDirectories[0])
    .toMatchObject({ path: '/hot\\x1b[2J', readers });
  await expect
    .poll(() => local.run('status'))
    .toMatch(/HOT DIRECTORY\n\d+ +0 +1 +\S+-mds-\d,\S+ +\/hot\\x1b\[2J\n/);
  await expect
    .poll(() => local.run('where', '/hot\x1b[2J'))
    .toMatch(/READERS +SHARD\n.*\nentries .* \S+-mds-\d,\S+ +0\n/);
  await stopLoads();
  await expect.poll(() => shardsOf('/hot\x1b[2J')).toMatchObject([{ readers: [] }]);
});

test('a large directory is split over all servers, and merges when it has shrunk', async () => {
  await apply({ balancer: { cooldownSeconds: 0, shards: { ...QUIET.shards, maxEntries: 32 } } });
  const files = Array.from({ length: 200 }, (_, number) => `/d0/f${number}`);
  await Promise.all(files.map((path) => client.writeFile(path, path)));
  await expect.poll(async () => (await shardsOf('/d0')).length).toBeGreaterThanOrEqual(200 / 32);
  expect(await serversOf('/d0')).toHaveLength(3);
  for (const path of files) expect(String(await client.readFile(path))).toBe(path);
  await Promise.all(files.slice(1).map((path) => client.unlink(path)));
  await expect.poll(() => shardsOf('/d0')).toHaveLength(1);
  expect(String(await client.readFile('/d0/f0'))).toBe('/d0/f0');
});

test('a write-hot directory is split over all servers', async () => {
  await apply({ balancer: { shards: { writesPerSecond: 5 } } });
  let created = 0;
  start(() => client.writeFile(`/d1/f${created++}`, ''));
  await expect.poll(() => serversOf('/d1')).toHaveLength(3);
  await stopLoads();
  expect((await client.stat('/d1')).size).toBe(created);
});

test('two busy directories in one slot are separated', async () => {
  await apply({ balancer: { minRequestsPerSecond: 5 } });
  const candidates = directories.slice(2);
  const slots = await Promise.all(candidates.map(async (path) => (await shardsOf(path))[0]?.slot));
  const second = slots.findIndex((slot, at) => slots.indexOf(slot) < at);
  const pair = [candidates[slots.indexOf(slots[second])], candidates[second]] as string[];
  let created = 0;
  start(() => client.writeFile(`${anyOf(pair)}/f${created++}`, ''));
  await expect.poll(() => serversOf(...pair)).toHaveLength(2);
  await expect.poll(log).toContain('DirectorySeparated');
});

test('a skewed load is only reported in mode Recommend, and spread in mode Active', async () => {
  await apply({ balancer: { mode: 'Recommend', minRequestsPerSecond: 5 } });
  await local.run('wait');
  const servers = await Promise.all(directories.map((path) => serversOf(path)));
  const busy = directories.filter((_, at) => servers[at]?.join() === 'main-mds-0');
  start(() => client.stat(anyOf(busy)));
  await expect.poll(log).toContain('RecommendLoadBalanced');
  expect(await serversOf(...busy)).toEqual(['main-mds-0']);
  await apply({ balancer: { minRequestsPerSecond: 5 } });
  await expect.poll(() => serversOf(...busy)).toHaveLength(3);
  const metrics = await operatorMetrics();
  expect(metrics).toMatch(/events_total\{cluster="b",reason="LoadBalanced"\} [1-9]/);
  expect(metrics).toMatch(/event_figure\{cluster="b",reason="LoadBalanced",figure="moves"\} [1-9]/);
});

test('a pin takes in the directories that exist, are made and are renamed in, and a bad one gets a condition', async () => {
  const pins = [{ path: '/pinned', pool: 'side' }];
  await apply({ pins });
  await expect
    .poll(() => condition('PinsHeld'))
    .toMatchObject({ reason: 'BadPin', message: expect.stringContaining('names no directory') });
  const [existing, made, renamed] = ['old', 'new', 'moved'].map((name) =>
    Array.from({ length: 6 }, (_, number) => `/pinned/${name}/${number}`),
  ) as [string[], string[], string[]];
  for (const path of [...existing, ...renamed])
    await client.mkdir(path.replace('/pinned', ''), { recursive: true });
  await client.writeFile('/old/0/f', 'kept');
  await client.mkdir('/later');
  await client.rename('/old', '/later/old');
  await client.rename('/later', '/pinned');
  await expect.poll(() => serversOf('/pinned', ...existing)).toEqual(['side-mds-0']);
  await expect.poll(() => condition('PinsHeld')).toMatchObject({ status: 'True' });
  await local.run('wait');
  for (const path of made) await client.mkdir(path, { recursive: true });
  expect(await serversOf(...made)).toEqual(['side-mds-0']);
  await client.rename('/moved', '/pinned/moved');
  await expect.poll(() => serversOf(...renamed)).toEqual(['side-mds-0']);
  expect(String(await client.readFile('/pinned/old/0/f'))).toBe('kept');

  await apply({ pins: [{ path: '/pinned', pool: 'absent' }] });
  await expect
    .poll(async () => (await condition('PinsHeld'))?.message)
    .toContain('no such MdsPool');
});

test('a pool grows with its load and shrinks back, and its spec stays as it was applied', async () => {
  const autoscale = {
    maxReplicas: 3,
    requestsPerSecond: 2,
    upAfterSeconds: 1,
    downAfterSeconds: 2,
  };
  await apply({ main: { autoscale } });
  const spec = (): Promise<string> => readFile(pathsOf(local.directory).manifests, 'utf8');
  const applied = await spec();
  const added = async () =>
    (await clusterStatus(cluster)).members.find(({ name }) => name === 'main-mds-2');
  start(() => client.stat(anyOf(directories)));
  await expect.poll(async () => (await added())?.primaries).toBeGreaterThan(0);
  await stopLoads();
  await expect.poll(added).toBeUndefined();
  expect(await spec()).toBe(applied);
  await local.run('wait');
  await local.run('fsck');
});
