import { expect, vi } from 'vitest';
import type { CacheOptions } from '../../client/cluster/cluster.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

// In virtual time, since leases that run out would change the counts.

const SHAPE = {
  spec: { copies: 1, slots: { mds: 4, osd: 1 } },
  replicas: { index: 1, mds: 2, osd: 1 },
};
const FILES = 1000;
const A_TENTH = { cacheBytes: (FILES / 10) * 1400 };

function filesScene(
  title: string,
  directories: number,
  script: (stage: Stage, paths: string[]) => Promise<void>,
) {
  scene(title, SHAPE, async (stage) => {
    const { client } = stage.session;
    for (let number = 0; number < directories; number++)
      await client.mkdir(`/set/${number}`, { recursive: true });
    const paths = Array.from(
      { length: FILES },
      (_, number) => `/set/${number % directories}/f${number}`,
    );
    await client.writeFiles(paths.map((path) => ({ path, content: path })));
    await script(stage, paths);
    await client.rm('/set', { recursive: true });
  });
}

async function reader({ cluster: simulated }: Stage, caching?: CacheOptions) {
  const { client, cluster } = await simulated.connect('reader', undefined, caching);
  const calls = vi.spyOn(cluster.pool, 'call');
  /** The calls to an MDS that it took. */
  const pass = async (paths: string[]): Promise<number> => {
    calls.mockClear();
    for (const path of paths) expect((await client.stat(path)).size).toBe(path.length);
    return calls.mock.calls.filter(([, { name }]) => !['resolve', 'tables'].includes(name)).length;
  };
  return { client, pass };
}

/** The calls of the second pass, without and with prefetching. */
async function compare(stage: Stage, first: string[], second: string[]): Promise<number[]> {
  const counts: number[] = [];
  for (const prefetch of [false, true]) {
    const { client, pass } = await reader(stage, { ...A_TENTH, prefetch });
    await pass(first);
    counts.push(await pass(second));
    await client.close();
  }
  console.log(
    `${second.length} stats took ${counts[0]} calls without prefetching and ${counts[1]} with it`,
  );
  return counts;
}

for (const directories of [1, 8]) {
  filesScene(
    `prefetching halves a repeated shuffled pass over ${directories} directories`,
    directories,
    async (stage, paths) => {
      const ranks = new Map(
        paths.map((path) => [path, stage.cluster.scheduler.random.between(0, 1)]),
      );
      const order = paths.toSorted((a, b) => ranks.get(a) - ranks.get(b));
      const [without, withIt] = await compare(stage, order, order);
      expect(withIt).toBeLessThanOrEqual(without / 2);
    },
  );
}

filesScene('prefetching costs random access at most 2% more calls', 1, async (stage, paths) => {
  const [first, second] = [0, 1].map(() =>
    Array.from({ length: 2 * FILES }, () => stage.cluster.scheduler.random.pick(paths)),
  );
  const [without, withIt] = await compare(stage, first, second);
  expect(withIt).toBeLessThanOrEqual(1.02 * without);
});

filesScene(
  'a listing fills the cache, and what came along is recalled like the rest',
  1,
  async (stage) => {
    const { client, pass } = await reader(stage);
    const [first, changed, removed, ...rest] = (await client.listPage('/set/0')).entries.map(
      ({ name }) => `/set/0/${name}`,
    );
    expect(await pass([first, changed, removed])).toBe(1);
    await stage.session.client.truncate(changed, 1);
    await stage.session.client.unlink(removed);
    expect((await client.stat(changed)).size).toBe(1);
    await expect(client.stat(removed)).rejects.toMatchObject({ code: 'ENOENT' });
    expect(await pass(rest)).toBeLessThan(12);
  },
);
