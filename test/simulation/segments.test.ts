import { expect, test } from 'vitest';
import type { Pod } from './cluster/pod.ts';
import { crashAtEveryStep, serverOf } from './crash-points.ts';
import { append, create, truncate } from './model/file-operations.ts';
import type { Stage } from './stage.ts';

const osdOf = (stage: Stage): Pod => stage.podOf(stage.slot('osd', 0).primary);

// With one copy, nothing could heal a chunk that the OSD has lost.
test('a kill at any step of the compaction of a segment loses nothing', async () => {
  const steps = await crashAtEveryStep({
    shape: {
      spec: { copies: 1, slots: { mds: 1, osd: 2 } },
      replicas: { index: 1, mds: 1, osd: 1 },
    },
    async prepare(stage) {
      await stage.perform(create('/a', 1, 'ABCD'), create('/b', 2, 'ABCD'));
      await stage.perform(append('/a', 'E'), append('/b', 'FG'), append('/a', 'H'));
      await stage.perform(append('/b', 'IJ'));
      expect([...osdOf(stage).volume.segments.keys()]).toEqual([1]);
    },
    victim: (stage) => serverOf(osdOf(stage)),
    async act(stage) {
      const { segments } = osdOf(stage).volume;
      await stage.perform(truncate('/b', 0));
      await stage.cluster.scheduler.until(30_000, () =>
        segments.has(1) ? 'the segment is still there' : undefined,
      );
    },
  });
  // The deletion and its answer, two reads, the copies, their places, and the removal.
  expect(steps).toBeGreaterThanOrEqual(8);
});
