import { describe, expect, test } from 'vitest';
import { holdersOf } from '../../core/cluster/table.ts';
import { crashAtEveryStep, operatorOf, serverOf } from './crash-points.ts';
import { append, create } from './model/file-operations.ts';
import type { Stage } from './stage.ts';

// The tier loses its last server, which holds one of the two slots. The one server that lacks that
// slot gets it.
describe.each([
  { tier: 'mds', copies: 1 },
  { tier: 'mds', copies: 2 },
  { tier: 'osd', copies: 2 },
] as const)('a move of an $tier slot with $copies copies', ({ tier, copies }) => {
  const replicas = { index: copies, mds: copies, osd: copies };
  const source = `${tier}${copies}.1`;
  const holders = (stage: Stage) => [0, 1].map((slot) => holdersOf(stage.slot(tier, slot)));

  const play = {
    shape: {
      spec: { copies, slots: { mds: 2, osd: 2 } },
      replicas: { ...replicas, [tier]: copies + 1 },
    },
    async prepare(stage: Stage) {
      for (const [slot, path] of ['/a', '/b'].entries()) {
        await stage.mkdirIn(slot, path);
        await stage.perform(
          create(`${path}/a`, 100 + slot, 'ABCD'),
          append(`${path}/a`, 'E'),
          append(`${path}/a`, 'F'),
        );
      }
      const moving = holders(stage).filter((members) => members.includes(source));
      expect(moving).toHaveLength(1);
      expect(stage.podOf(source).server?.report().entries).toBeGreaterThan(0);
    },
    async act(stage: Stage) {
      const { cluster } = stage;
      const path = holders(stage)[0]?.includes(source) ? '/a/a' : '/b/a';
      // A write meets the copy while it is being filled.
      let writing = Promise.resolve();
      const onSwap = (): void => {
        if (!cluster.api.tables[tier]?.slots.some(({ joining }) => joining.length > 0)) return;
        cluster.api.watchers.delete(onSwap);
        writing = stage.perform(append(path, 'G')).catch(cluster.scheduler.fail);
      };
      cluster.api.watchers.add(onSwap);
      cluster.shape = { ...cluster.shape, replicas };
      const unmoved = () =>
        holders(stage).flat().includes(source) ? 'the slot has not moved' : undefined;
      await cluster.scheduler.until(60_000, unmoved);
      await writing;
      // The source still has to hear of it, and to drop its copy.
      await cluster.scheduler.sleep(100);
    },
  };

  const victims = {
    source: (stage: Stage) => serverOf(stage.podOf(source)),
    target(stage: Stage) {
      const moving = holders(stage).find((members) => members.includes(source));
      return serverOf(
        stage.podOf(
          holders(stage)
            .flat()
            .find((member) => !moving?.includes(member)),
        ),
      );
    },
    operator: operatorOf,
  };

  test.each(Object.entries(victims))(
    'loses nothing when the %s is killed at any step',
    async (_, victim) => {
      // Three tables, each taken in, stored or sent, and answered.
      expect(await crashAtEveryStep({ ...play, victim })).toBeGreaterThanOrEqual(9);
    },
  );
});
