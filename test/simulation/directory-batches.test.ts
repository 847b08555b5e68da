import { expect, test } from 'vitest';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { crashAtEveryStep, serverOf, type Victim } from './crash-points.ts';

const SLOTS = 3;
const SHAPE = {
  spec: { copies: 2, slots: { mds: SLOTS, osd: 1 } },
  replicas: { index: 2, mds: 3, osd: 2 },
};
const PARENTS = ['/tree/a', '/tree/b'];
const PATHS = Array.from({ length: 20 }, (_, at) => `${PARENTS[at % 2]}/${at}`);

test.for([
  ['the index', 'index', 0],
  ["a parent's slot", 'mds', slotOfDirectory(2, SLOTS)],
] as const)(
  'a batch makes each directory once when %s is killed at any step',
  async ([, tier, slot]) => {
    let victim: Victim;
    const steps = await crashAtEveryStep({
      shape: SHAPE,
      async prepare({ session }) {
        for (const parent of PARENTS) await session.client.mkdir(parent, { recursive: true });
      },
      victim(stage) {
        victim = serverOf(stage.podOf(stage.slot(tier, slot).primary));
        return victim;
      },
      async act({ session: { client } }) {
        const results = await client.mkdirMany(PATHS);
        victim.process.beforeStep = undefined;
        expect(results.filter(({ status }) => status !== 'fulfilled')).toEqual([]);
        for (const parent of PARENTS) expect((await client.stat(parent)).nlink).toBe(12);
        for (const path of PATHS) expect((await client.stat(path)).size).toBe(0);
        await client.rm('/tree', { recursive: true });
      },
    });
    expect(steps).toBeGreaterThan(3);
  },
);
