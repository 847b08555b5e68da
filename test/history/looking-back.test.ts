import { setTimeout as delay } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { metadataSlots } from '../../core/admin/snapshot.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { READ } from '../../core/filesystem/permissions.ts';
import { inThePast } from '../../core/protocol/history-operations.ts';
import { readLayout } from '../../core/protocol/mds-operations.ts';
import { describeDirectories, reshard } from '../../core/protocol/placement-operations.ts';
import { clientKey } from '../../core/security/keys.ts';
import { readRow } from '../../node/inspection/source.ts';
import { HISTORY_ROW } from '../../node/schema/rows.ts';
import { until } from '../failure/rig.ts';
import { BareCluster, type User } from '../mechanisms/bare-cluster.ts';
import { Random } from '../simulation/engine/random.ts';
import { putAcl } from '../support/acls.ts';
import { digestOf } from './tree.ts';

let bare: BareCluster;
let present: User;
let past: User;

/**
 * A time after all that has been acknowledged, and before all that follows. The servers' clocks
 * count milliseconds.
 */
async function mark(): Promise<number> {
  await delay(4);
  const atMs = Date.now();
  await delay(4);
  return atMs;
}

function at(atMs: number, { cluster, fs } = past) {
  cluster.atMs = atMs;
  return fs;
}

beforeAll(async () => {
  bare = await BareCluster.start();
  [present, past] = [await bare.user('none'), await bare.user('repeated')];
  await expect(at(Date.now()).stat('/')).rejects.toThrow('keeps no history');
  const retention = { windowMs: 3_600_000, checkpointIntervalMs: 0, keptCheckpoints: 1 };
  for (const tier of ['index', 'mds'] as const)
    await bare.change(tier, (table) => (table.retention = retention));
  const records = async (tier: 'index' | 'mds', slot: number) =>
    (await readRow(present.cluster, { tier, slot }, HISTORY_ROW.key())) !== null;
  for (const { tier, slot } of metadataSlots(present.cluster))
    await until('it records', () => records(tier, slot));
});
afterAll(() => bare?.remove());

type Node = { mode: number; bytes?: Buffer };
type Model = Map<string, Node>;

function answer(model: Model, verb: string, path: string): unknown {
  const node = model.get(path);
  if (!node) return 'ENOENT';
  const names = [...model.keys()]
    .flatMap((other) => new RegExp(`^${path}/(\\w+)$`).exec(other)?.[1] ?? [])
    .sort();
  if (verb === 'ls') return node.bytes ? 'ENOTDIR' : names;
  if (verb === 'get') return node.bytes ? digestOf(node.bytes) : 'EISDIR';
  const nlink = node.bytes
    ? [...model.values()].filter((other) => other === node).length
    : 2 + names.filter((name) => !model.get(`${path}/${name}`).bytes).length;
  return { mode: node.mode, size: node.bytes?.length ?? names.length, nlink };
}

async function ask(fs: User['fs'], verb: string, path: string): Promise<unknown> {
  if (verb === 'get') return digestOf(await fs.readFile(path));
  if (verb === 'ls') {
    const names = [];
    for await (const { name } of fs.list(path, { attributes: true })) names.push(String(name));
    return names.sort();
  }
  const { mode, size, nlink } = await fs.stat(path);
  return { mode, size, nlink };
}

test('1,000 random queries match a model', async () => {
  const [random, { fs }, operator] = [new Random(7), present, await bare.operator()];
  const model: Model = new Map([['/m', { mode: 0o755 }]]);
  await fs.mkdir('/m');
  let names = 0;
  const pick = (isFile: boolean) =>
    random.pick([...model].filter(([, { bytes }]) => Boolean(bytes) === isFile))?.[0];
  const free = () => `${pick(false)}/n${names++}`;
  const bytes = () => random.bytes(random.pick([5, 3000, 20_000, 70_000]));
  const below = (path: string) =>
    [...model].filter(([other]) => `${other}/`.startsWith(`${path}/`));
  const create = async (path: string, content = bytes()) => {
    await fs.writeFile(path, content);
    model.set(path, Object.assign(model.get(path) ?? { mode: 0o644 }, { bytes: content }));
  };
  const move = async (from: string, to: string) => {
    if (from === '/m' || `${to}/`.startsWith(`${from}/`) || model.get(from) === model.get(to))
      return;
    await fs.rename(from, to);
    for (const [path, node] of below(from))
      model.set(to + path.slice(from.length), node).delete(path);
  };
  const changes: ((file: string, directory: string) => Promise<unknown>)[] = [
    () => create(free()),
    () => create(free()),
    (file) => create(file),
    (file) => move(file, random.chance(0.3) ? pick(true) : free()),
    (_, directory) => move(directory, free()),
    (file) => fs.unlink(file).then(() => model.delete(file)),
    async () => {
      const path = free();
      await fs.mkdir(path);
      model.set(path, { mode: 0o755 });
    },
    async (_, directory) => {
      if (directory === '/m' || below(directory).length > 4) return;
      await fs.rm(directory, { recursive: true });
      for (const [path] of below(directory)) model.delete(path);
    },
    async (file) => {
      const path = free();
      await fs.link(file, path);
      model.set(path, model.get(file));
    },
    async (file, directory) => {
      const [path, mode] = [random.pick([file, directory]), random.integer(0, 0o777)];
      await fs.chmod(path, mode);
      model.get(path).mode = mode;
    },
    async (file) => {
      const [node, offset, data] = [model.get(file), random.integer(0, 90_000), bytes()];
      const handle = await fs.open(file, { write: true });
      await handle.write(offset, data).finally(handle.close);
      node.bytes = Buffer.concat([node.bytes], Math.max(node.bytes.length, offset + data.length));
      data.copy(node.bytes, offset);
    },
    async (file) => {
      const size = random.integer(0, 50_000);
      await fs.truncate(file, size);
      model.get(file).bytes = Buffer.concat([model.get(file).bytes], size);
    },
    async (_, directory) => {
      const { id } = await fs.stat(directory);
      const [{ shards }] = await operator.cluster.call(describeDirectories, { directories: [id] });
      const action = random.pick(['split', 'split', 'merge', 'move'] as const);
      await operator.cluster.call(reshard, { directory: id, shard: random.pick(shards), action });
    },
  ];
  const states: [number, Model][] = [];
  for (let step = 0; step < 300; step++) {
    const file = pick(true);
    await (file ? random.pick(changes)(file, pick(false)) : create(free()));
    const copies = new Map([...model.values()].map((node) => [node, { ...node }]));
    states.push([
      await mark(),
      new Map([...model].map(([path, node]) => [path, copies.get(node)])),
    ]);
  }

  const outcomes = new Set<string>();
  for (let query = 0; query < 1000; query++) {
    const [atMs, state] = random.pick(states);
    const path = random.pick([...(random.chance(0.8) ? state : random.pick(states)[1]).keys()]);
    const verb = random.pick(['ls', 'stat', 'get']);
    const found = await ask(at(atMs), verb, path).catch((error) => error.code ?? error);
    expect([verb, path, found]).toEqual([verb, path, answer(state, verb, path)]);
    outcomes.add(/^E[A-Z]+$/.test(found) ? found : verb);
  }
  expect([...outcomes].sort()).toEqual(['EISDIR', 'ENOENT', 'ENOTDIR', 'get', 'ls', 'stat']);
});

test('a listing passes over thousands of later names', async () => {
  await present.fs.mkdir('/busy');
  for (const name of ['a', 'b', 'c']) await present.fs.writeFile(`/busy/${name}`, '');
  const atMs = await mark();
  await forEachParallel(Array(4500).keys(), 128, (number) =>
    present.fs.writeFile(`/busy/${number}`, ''),
  );
  const before = bare.count('listAt');
  expect(await ask(at(atMs), 'ls', '/busy')).toEqual(['a', 'b', 'c']);
  expect(bare.count('listAt') - before).toBe(2);
});

test('a time outside the window is refused, and the past cannot be changed', async () => {
  await expect(at(Date.now() - 1_800_000).stat('/')).rejects.toThrow(
    /outside the history window, which starts at 20/,
  );
  await expect(at(Date.now() + 3_600_000).stat('/')).rejects.toThrow('is in the future');
  await expect(at(await mark()).mkdir('/new')).rejects.toMatchObject({ code: 'EROFS' });
});

test('each time has its own permissions, and its grants open no other', async () => {
  const { fs } = present;
  await fs.mkdir('/home');
  await fs.writeFile('/home/f', 'secret', { mode: 0o600 });
  const secretMs = await mark();
  await fs.writeFile('/home/f', 'public');
  await fs.chmod('/home/f', 0o644);
  const publicMs = await mark();
  await putAcl(present.cluster, '/home/f', 'access', 'u::6,u:5:0,g::4,m::4,o::4');
  const barredMs = await mark();
  await putAcl(present.cluster, '/home/f', 'access', '');
  const limits = { root: (await fs.stat('/home')).id, readOnly: true, user: { uid: 5, gid: 5 } };
  const [then, now] = await Promise.all(
    [1, 2].map(() => bare.user('none', clientKey(bare.clusterKey, 'k', limits))),
  );
  await expect(at(secretMs, then).readFile('/f')).rejects.toMatchObject({ code: 'EACCES' });
  await expect(at(barredMs, then).readFile('/f')).rejects.toMatchObject({ code: 'EACCES' });
  await expect(at(publicMs, then).stat('/../home')).rejects.toMatchObject({ code: 'ENOENT' });
  expect(String(await at(publicMs, then).readFile('/f'))).toBe('public');

  const refusal = { code: 'EACCES' };
  for (const { cluster } of [then, now]) {
    const { id, grant } = await new Walker(cluster, { uid: 5, gid: 5, groups: [] }).node(
      parsePath('/f'),
      true,
      READ,
    );
    const args = { file: { id, grant }, offset: 0, length: 9 };
    await expect(
      now.cluster.call(inThePast(readLayout), { atMs: secretMs, args }),
    ).rejects.toMatchObject(refusal);
    if (cluster === then.cluster)
      await expect(now.cluster.call(readLayout, args)).rejects.toMatchObject(refusal);
  }
});
