import { execFile } from 'node:child_process';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { openCluster } from '../../client/library/connect.ts';
import { Rig, until } from '../failure/rig.ts';
import { CLI } from '../support/local-cluster.ts';
import { Relay } from './relay.ts';
import { plantSpecimens } from './specimens.ts';
import { readTree } from './tree.ts';

let rig: Rig;
let other: Rig;

const scratch = (name: string) => join(rig.local.scratch, name);
const history = async () => JSON.parse(await rig.local.run('history', '--json'));
const failure = async (...args: string[]) => {
  const { code, stderr } = await rig.local.attempt(...args);
  return `${code} ${stderr}`;
};

async function treeAt(atMs?: number) {
  const cluster = await openCluster(rig.local.connectionFile, 240_000);
  cluster.atMs = atMs;
  return readTree(cluster).finally(() => cluster.close());
}

/** Of all servers that export it. */
async function lastSuccess(kind: string): Promise<number[]> {
  const pages = await Promise.all(
    (await rig.members()).map(async ({ metricsUrl }) => (await fetch(metricsUrl)).text()),
  );
  const series = new RegExp(`^dirpath_${kind}_last_success_timestamp_seconds\\S* (\\S+)$`, 'gm');
  return [...pages.join('').matchAll(series)].map(([, value]) => Number(value));
}

beforeAll(async () => {
  rig = await Rig.start({
    mds: 2,
    osd: 2,
    cluster: { slots: { mds: 16, osd: 8 }, history: { windowSeconds: 3600 } },
  });
  await until('history is kept', async () => (await history()).since);
  await plantSpecimens(rig.cluster, 50);
});
afterAll(() => Promise.all([rig?.remove(), other?.remove()]));

test('--at brings back a deleted file, and expiring gives its space back', async () => {
  expect([await lastSuccess('checkpoint'), await lastSuccess('backup')]).toEqual([[0], [0]]);
  const content = Buffer.alloc(100_000, 'first');
  await rig.client.mkdir('/gone');
  await rig.client.writeFile('/gone/f', content);
  await delay(5);
  const then = new Date().toISOString();
  await delay(5);
  await rig.client.writeFile('/gone/f', 'second');
  await rig.client.rm('/gone', { recursive: true });

  expect(await rig.local.run('ls', '-l', '--at', then, '/gone')).toMatch(/ 100000 \S+ f\n$/);
  expect(JSON.parse(await rig.local.run('stat', '--json', '--at', then, '/gone/f')).size).toBe(
    100_000,
  );
  await rig.local.run('get', '-r', '--at', then, '/gone', scratch('back'));
  expect((await readFile(scratch('back/f'))).equals(content)).toBe(true);
  expect(await failure('ls', '--at', '2 days ago')).toMatch(
    /^1 dirpath: stat \/: \S+ is outside the history window/,
  );
  expect(await failure('ls', '--at', '1/2/2026')).toMatch(/^1 .*either way round/);

  const stored = async () => (await rig.members('osd')).reduce((sum, { bytes }) => sum + bytes, 0);
  const before = await stored();
  expect(await rig.local.run('status')).toMatch(
    /History and checkpoints hold .* and 97.7 KiB of chunks/,
  );
  await rig.apply({ pools: { reserveBytes: 2 ** 52 } });
  await until(
    'the disks are full',
    async () => (await rig.status()).problems.filter((text) => /is full/.test(text)).length === 4,
  );
  await rig.local.run('expire', 'now');
  await expect.poll(stored).toBe(before - 100_000);
  expect(await failure('cat', '--at', then, '/gone/f')).toMatch(/outside the history window/);
  await rig.apply({});
  await rig.healed();
});

test('a backup under load restores into a cluster of another size', async () => {
  const relay = new Relay(rig.client);
  await relay.prepare();
  let stopped = false;
  const load = (async () => {
    while (!stopped) await relay.step().then(() => delay(10));
  })();
  await until('the load runs', () => relay.done > 5);
  const acknowledged = relay.done;
  const { code, stderr } = await rig.local.attempt('backup', scratch('all.dpa'));
  stopped = true;
  await load;
  expect([code, stderr]).toEqual([0, expect.stringMatching(/^Backed up \d+ directories/)]);
  const atMs = Date.parse(/as of (\S+)\./.exec(stderr)[1]);
  await expect.poll(async () => (await lastSuccess('backup'))[0] * 1000).toBeGreaterThan(atMs);
  expect(await failure('backup', scratch('all.dpa'))).toMatch(/^1 .*exists; add --overwrite/);

  other = await Rig.start({ mds: 1, osd: 1, cluster: { copies: 1, slots: { mds: 5, osd: 3 } } });
  const remote = ['--connect', other.local.connectionFile];
  const whole = await readFile(scratch('all.dpa'));
  await writeFile(scratch('cut.dpa'), whole.subarray(0, -1));
  expect(await failure(...remote, 'restore', scratch('cut.dpa'))).toMatch(
    /^1 dirpath: the archive is truncated/,
  );
  expect((await other.client.stat('/')).size).toBe(0);
  await rig.local.run(...remote, 'restore', scratch('all.dpa'));
  const restored = await readTree(other.cluster);
  Relay.checkInstant(restored, acknowledged);
  expect(restored).toEqual(await treeAt(atMs));
  expect(await failure(...remote, 'restore', scratch('all.dpa'))).toMatch(
    /^1 .*not empty; give another directory/,
  );

  // From a cluster that keeps no history, and through a pipe.
  const pipeline =
    'set -o pipefail; "$0" "$1" --connect "$2" backup - | "$0" "$1" --connect "$2" restore - /again';
  await promisify(execFile)('bash', [
    '-c',
    pipeline,
    process.execPath,
    CLI,
    other.local.connectionFile,
  ]);
  expect(await readTree(other.cluster, '/again')).toEqual(restored);
  expect(await other.local.run('fsck')).toMatch(/Clean/);
  expect((await readdir(rig.local.scratch)).filter((name) => name.includes('partial'))).toEqual([]);
  await other.remove();
  other = undefined;
});

test('with all index and MDS data destroyed, the last checkpoint gives every file back', async () => {
  const tree = await treeAt();
  expect(await rig.local.run('checkpoint')).toMatch(/^Stored checkpoint \d+ of /);
  await expect.poll(async () => (await lastSuccess('checkpoint'))[0]).toBeGreaterThan(0);
  const times = [await lastSuccess('checkpoint'), await lastSuccess('backup')];
  await rig.client.writeFile(
    '/specimens/large',
    Buffer.alloc(30_000, 'written after the checkpoint'),
  );
  const { id: usedId } = await rig.client.stat('/specimens/large');
  await rig.local.run('expire', 'now');
  await expect
    .poll(async () => (await rig.status()).history)
    .toEqual({ metadataBytes: 0, chunkBytes: 9 * 2 ** 20 + 1 });

  const lost = (await rig.members()).filter(({ role }) => role !== 'osd');
  await rig.destroy(...lost.map(({ name }) => name));
  const accept = () => rig.local.attempt('accept-loss', ...lost.map(({ id }) => id));
  await until('the loss is accepted', async () => (await accept()).code === 0);
  await until('status says what to do', async () =>
    (await rig.status()).problems.join().includes('dirpath rebuild'),
  );
  expect(await rig.local.run('ls')).toBe('');
  expect(await rig.local.run('rebuild')).toMatch(/^The file system is as it was at /);
  await rig.healed();

  expect(JSON.parse(await rig.local.run('fsck', '--json'))).toMatchObject({
    clean: true,
    problems: [],
  });
  expect(await treeAt()).toEqual(tree);
  await rig.client.writeFile('/specimens/new', '');
  expect((await rig.client.stat('/specimens/new')).id).toBeGreaterThan(usedId + 2 ** 40);
  await expect
    .poll(async () => [await lastSuccess('checkpoint'), await lastSuccess('backup')])
    .toEqual(times);
  expect(await failure('rebuild')).toMatch(/^1 .*add --overwrite/);

  const [{ number }] = (await history()).checkpoints;
  await rig.local.run('checkpoint', '--delete', `${number}`);
  expect(await failure('rebuild')).toMatch(/^1 dirpath: there is no checkpoint/);
});
