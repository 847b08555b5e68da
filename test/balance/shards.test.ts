import { expect, test } from 'vitest';
import { directoryHeats } from '../../core/cluster/heat.ts';
import { HASH_END, type Shard } from '../../core/filesystem/shards.ts';
import type { BalancerSpec } from '../../operator/api/balancing.ts';
import { Pressure } from '../../operator/plan/load/load-shares.ts';
import {
  type CountedDirectory,
  planShards,
  type Scene,
  suspectsIn,
} from '../../operator/plan/load/shards.ts';
import { widthOf } from '../../operator/plan/placement/spread.ts';
import { sum } from '../../operator/plan/totals.ts';
import { LoadedTier } from './loaded-tier.ts';

function sceneOf({ model, table, samples }: LoadedTier): Scene {
  const spec = model.spec.balancer as BalancerSpec;
  const reports = [...model.observe().sightings.values()].map(({ report }) => report);
  const pressure = new Pressure(
    samples,
    table.members,
    (slot) => table.slots[slot]?.primary ?? '',
    spec,
  );
  const requestsPerSecond = sum(reports.map(({ load }) => load.requestsPerSecond));
  return { spec, table, heats: directoryHeats(reports), pressure, requestsPerSecond };
}

/** A directory whose names hash evenly. */
class Directory {
  readonly reasons: string[] = [];
  readonly id: number;
  shards: Shard[];
  entries = 0;
  cooling = false;
  ancestors = [0];

  constructor(id: number, slot = id) {
    this.id = id;
    this.shards = [{ start: 0, end: HASH_END, slot }];
  }

  get counted(): CountedDirectory {
    const counts = new Map(
      this.shards.map((shard) => [shard.start, Math.round(this.entries * widthOf(shard))]),
    );
    return { ...this, path: Buffer.from('/a\nb'), counts };
  }

  settle(tier: LoadedTier): void {
    const scene = sceneOf(tier);
    for (
      let changes = planShards(this.counted, scene);
      changes.length > 0;
      changes = planShards(this.counted, scene)
    ) {
      for (const { shard, action, to = 0, event } of changes) {
        const at = this.shards.indexOf(shard);
        const middle = (shard.start + shard.end) / 2;
        if (action === 'move') this.shards[at] = { ...shard, slot: to };
        else if (action === 'split')
          this.shards.splice(
            at,
            1,
            { ...shard, end: middle },
            { ...shard, start: middle, slot: to },
          );
        else this.shards.splice(at - 1, 2, { ...(this.shards[at - 1] as Shard), end: shard.end });
        this.reasons.push(event.reason);
        expect(event.message).toMatch(/^\/a\\x0ab, shard/);
      }
    }
  }

  parts(tier: LoadedTier): number[] {
    return tier.model.servers.map((_, at) =>
      sum(this.shards.filter(({ slot }) => tier.ledBy(at).has(slot)).map(widthOf)),
    );
  }
}

test.each([[[1, 1, 1, 1]], [[1, 1, 1]], [[3, 2, 1]]])(
  'a directory that grows to a million follows weights %j',
  (weights) => {
    const tier = new LoadedTier(
      {},
      weights.map((weight) => ({ weight })),
    );
    const directory = new Directory(7);
    for (directory.entries = 8192; directory.entries < 1_100_000; directory.entries *= 2)
      directory.settle(tier);
    expect(directory.shards).toHaveLength(128);
    for (const [at, part] of directory.parts(tier).entries())
      expect(part).toBeCloseTo((weights[at] ?? 0) / sum(weights), 1.5);

    directory.entries = 300_000;
    directory.settle(tier);
    expect(directory.shards).toHaveLength(128);
    Object.assign(directory, { entries: 10, cooling: true });
    directory.settle(tier);
    expect(directory.shards).toHaveLength(128);
    directory.cooling = false;
    directory.settle(tier);
    expect(directory.shards).toEqual([{ start: 0, end: HASH_END, slot: 7 }]);
  },
);

test.each([2, 3, 4, 5, 7])(
  'a write-hot directory spreads over %i members, and merges only after it has cooled',
  (count) => {
    const tier = new LoadedTier({}, count);
    const directory = new Directory(7);
    tier.run(4, { directories: [{ directory: 7, slot: 7, writes: 2000 }] });
    expect([...suspectsIn(sceneOf(tier)).keys()]).toEqual([7]);
    directory.settle(tier);
    expect(Math.max(...directory.parts(tier)) * count).toBeLessThanOrEqual(1.2);
    expect(new Set(directory.reasons)).toEqual(new Set(['SplitByWrites']));
    tier.run(30);
    directory.settle(tier);
    expect(directory.shards).toHaveLength(1);
  },
);

test('shards that are nearly as large as one that is due are split with it', () => {
  const [tier, directory] = [new LoadedTier({}, 4), new Directory(7)];
  directory.entries = 30_000;
  directory.settle(tier);
  const splitAt = (...entries: number[]) => {
    const counts = new Map(directory.shards.map(({ start }, at) => [start, entries[at]]));
    return planShards({ ...directory.counted, counts }, sceneOf(tier)).map(({ shard }) =>
      counts.get(shard.start),
    );
  };
  expect([splitAt(8192, 8100, 7000, 8000), splitAt(8300, 8100, 7000, 8000)]).toEqual([
    [],
    [8300, 8100, 8000],
  ]);
});

test('a directory that swamps a slow server is split below the usual rate', () => {
  const tier = new LoadedTier({}, 4);
  tier.queueDelaysMs.set(tier.table.slots[7]?.primary as string, 900);
  tier.run(20, { directories: [{ directory: 7, slot: 7, writes: 450 }] });
  expect(planShards(new Directory(7).counted, sceneOf(tier))).toMatchObject([
    { event: { reason: 'SplitByWrites' } },
  ]);
});

test('a light writer, a short spurt, one busy directory among many and a paused balancer split nothing', () => {
  for (const [seconds, writes, background, mode] of [
    [20, 450, 0, 'Active'],
    [0.5, 3000, 0, 'Active'],
    [20, 2000, 200, 'Active'],
    [20, 5000, 0, 'Paused'],
  ] as const) {
    const tier = new LoadedTier({}, 4, { mode });
    tier.run(seconds, {
      slots: () => background,
      directories: [{ directory: 7, slot: 7, writes }],
    });
    expect(planShards(new Directory(7).counted, sceneOf(tier))).toEqual([]);
  }
});

test('of two busy directories in one slot, the lesser goes to another member once the overload has lasted', () => {
  const tier = new LoadedTier({}, 4);
  const [greater, lesser] = [new Directory(1, 5), new Directory(2, 5)];
  const directories = [
    { directory: 1, slot: 5, writes: 450 },
    { directory: 2, slot: 5, writes: 400 },
  ];
  tier.run(8, { directories });
  expect(suspectsIn(sceneOf(tier)).size).toBe(0);
  tier.run(8, { directories });
  for (const directory of [greater, lesser]) directory.settle(tier);
  expect([greater.reasons, lesser.reasons]).toEqual([[], ['DirectorySeparated']]);
  expect(lesser.parts(tier)).not.toEqual(greater.parts(tier));
});

test('below a pin, shards go to its slots even while paused, and one that is too large for that goes in parts', () => {
  const tier = new LoadedTier({}, [{ pool: 'fast' }, { pool: 'fast' }, {}], { mode: 'Paused' });
  tier.model.spec.pins = [
    { directory: 3, pool: 'p' },
    { directory: 4, pool: 'fast' },
  ];
  tier.run(1);
  const directory = Object.assign(new Directory(7, [...tier.ledBy(2)][0]), {
    ancestors: [4, 3, 0],
    entries: 30_000,
  });
  directory.settle(tier);
  expect(directory.parts(tier)).toEqual([0.5, 0.5, 0]);
  expect(tier.table.pins?.[1]?.slots).toEqual(
    expect.arrayContaining(directory.shards.map(({ slot }) => slot)),
  );
});
