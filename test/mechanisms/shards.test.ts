import { afterAll, beforeAll, expect, test } from 'vitest';
import { forEachParallel } from '../../core/concurrency.ts';
import {
  countEntries,
  describeDirectories,
  reshard,
} from '../../core/protocol/placement-operations.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { BareCluster, SLOTS, type User } from './bare-cluster.ts';

let bare: BareCluster;
let operator: User;
let fs: User['fs'];

beforeAll(async () => {
  bare = await BareCluster.start();
  operator = await bare.operator();
  ({ fs } = await bare.user());
});
afterAll(() => bare?.remove());

const numbered = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, n) => `${prefix}${n}`);
const namesIn = async (path: string) =>
  (await Array.fromAsync(fs.list(path))).map(({ name }) => String(name)).sort();

async function placementOf(path: string) {
  const names = path.split('/').filter(Boolean);
  const directories = [names.map((name) => Buffer.from(name))];
  return (await operator.cluster.call(describeDirectories, { directories }))[0];
}

async function change(
  path: string,
  action: 'split' | 'merge' | 'move',
  index: number,
  to?: number,
) {
  const { id, shards } = await placementOf(path);
  return operator.cluster.call(reshard, {
    directory: id,
    shard: shards.at(index % shards.length),
    action,
    to,
  });
}

async function filled(path: string, names: string[]) {
  await fs.mkdir(path);
  await forEachParallel(names, 32, (name) => fs.writeFile(`${path}/${name}`, name));
}

test('splitting, moving and merging keep every entry, and the directory its counts and times', async () => {
  const names = numbered('f', 200);
  await filled('/kept', names);
  await fs.mkdir('/kept/sub');
  const before = await fs.stat('/kept');
  const check = async () => {
    expect(await namesIn('/kept')).toEqual([...names, 'sub'].sort());
    expect(await fs.stat('/kept')).toEqual(before);
    await forEachParallel(names, 32, async (name) =>
      expect(String(await fs.readFile(`/kept/${name}`))).toBe(name),
    );
  };
  for (const index of [0, 0, 2]) expect(await change('/kept', 'split', index)).toBe(true);
  const { id, shards } = await placementOf('/kept');
  expect(shards.map(({ start }) => start / 2 ** 30)).toEqual([0, 1, 2, 3]);
  for (const { start, slot } of shards) {
    const [entries] = await operator.cluster.call(countEntries, { slot, shards: [[id, start]] });
    expect(entries).toBeGreaterThan(25);
  }
  await check();
  expect(await change('/kept', 'move', 0, (shards[0].slot + 1) % SLOTS)).toBe(true);
  await check();
  for (const index of [3, 1, 1]) expect(await change('/kept', 'merge', index)).toBe(true);
  expect((await placementOf('/kept')).shards).toHaveLength(1);
  await check();
});

test('a reshard that is repeated, or cannot be made, changes nothing', async () => {
  await fs.mkdir('/once');
  const { id, shards } = await placementOf('/once');
  const split = () =>
    operator.cluster.call(reshard, { directory: id, shard: shards[0], action: 'split' });
  expect((await Promise.all([split(), split(), split()])).filter(Boolean)).toHaveLength(1);
  expect(await change('/once', 'merge', 0)).toBe(false);
  expect(await change('/', 'move', 0, ((await placementOf('/')).shards[0].slot + 1) % SLOTS)).toBe(
    false,
  );
  expect((await placementOf('/once')).shards).toHaveLength(2);
});

test('a listing that spans splits and merges gives each lasting name once', async () => {
  const names = numbered('f', 300);
  await filled('/listed', names);
  const seen: string[] = [];
  let [cursor, step] = [null, 0];
  do {
    const page = await fs.listPage('/listed', { cursor, limit: 20, attributes: true });
    seen.push(...page.entries.map(({ name }) => String(name)));
    for (const { name, attributes } of page.entries) expect(attributes.size).toBe(name.length);
    await change('/listed', step % 3 === 2 ? 'merge' : 'split', step++);
    ({ cursor } = page);
  } while (cursor);
  expect((await placementOf('/listed')).shards.length).toBeGreaterThan(3);
  expect(seen.sort()).toEqual(names.sort());
});

test('racing exclusive creates have one winner while the directory splits', async () => {
  await fs.mkdir('/raced');
  const rivals = await Promise.all([1, 2, 3].map(() => bare.user()));
  const names = numbered('n', 90);
  let racing = true;
  const resharding = (async () => {
    for (let step = 0; racing || step < 4; step++)
      await change('/raced', step % 4 === 3 ? 'merge' : 'split', step);
  })();
  await forEachParallel(names, 6, async (name) => {
    const path = `/raced/${name}`;
    const attempts = rivals.map(({ fs }, n) =>
      n === 0 ? fs.mkdir(path) : fs.writeFile(path, `${n}`, { exclusive: true }),
    );
    const outcomes = (await Promise.allSettled(attempts)).map(
      (outcome) => outcome.reason?.code ?? 'won',
    );
    expect(outcomes.toSorted()).toEqual(['EEXIST', 'EEXIST', 'won']);
    const winner = outcomes.indexOf('won');
    expect(winner === 0 ? (await fs.stat(path)).type : String(await fs.readFile(path))).toBe(
      winner ? `${winner}` : 'directory',
    );
  }).finally(() => (racing = false));
  await resharding;
  expect(await namesIn('/raced')).toEqual(names.sort());
});

test('a split directory is removed only when all its shards are empty', async () => {
  await filled('/doomed', numbered('f', 20));
  for (const index of [0, 0, 2]) await change('/doomed', 'split', index);
  for (const name of numbered('f', 20)) {
    await expect(fs.rmdir('/doomed')).rejects.toMatchObject({ code: 'ENOTEMPTY' });
    await fs.rename(`/doomed/${name}`, `/doomed/${name}-renamed`);
    await fs.unlink(`/doomed/${name}-renamed`);
  }
  await fs.rmdir('/doomed');
  expect(await placementOf('/doomed')).toBeNull();
});

test('new directories below a pin go to its slots', async () => {
  await fs.mkdir('/pinned');
  const { id } = await placementOf('/pinned');
  await bare.change('mds', (table) => (table.pins = [{ directory: id, slots: [4, 7] }]));
  const slots = new Set<number>();
  for (const name of numbered('d', 16)) {
    await fs.mkdir(`/pinned/${name}/deep`, { recursive: true });
    await fs.writeFile(`/pinned/${name}/deep/file`, name);
    slots.add((await placementOf(`/pinned/${name}/deep`)).shards[0].slot);
  }
  expect([...slots].sort()).toEqual([4, 7]);
});

test('all of it leaves a consistent cluster', async () => {
  await change('/', 'split', 0);
  expect(await namesIn('/')).toContain('kept');
  expect(await fsck(operator.cluster)).toMatchObject({ clean: true, problems: [] });
});
