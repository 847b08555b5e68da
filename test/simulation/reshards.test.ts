import { describe, expect, test } from 'vitest';
import { hashName } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { ENTRY_ROW, RESERVATION_ROW } from '../../node/schema/rows.ts';
import type { Server } from '../../node/server/server.ts';
import * as protocol from '../../node/transactions/protocol.ts';
import type { Action } from './cluster/resharder.ts';
import { crashAtEveryStep, serverOf } from './crash-points.ts';
import { create, stat } from './model/file-operations.ts';
import { mkdir, NAMES } from './model/name-operations.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

// /a starts in MDS slot 0, and each slot has its own primary.
const shape = {
  spec: { copies: 2, slots: { mds: 2, osd: 1 } },
  replicas: { index: 2, mds: 2, osd: 2 },
};
const DELIVERY_MS = 100;
const UPPER = NAMES.find((name) => hashName(Buffer.from(name)) >= HASH_END / 2) as string;

async function fill(stage: Stage): Promise<void> {
  await stage.mkdirIn(0, '/a');
  const [first, ...rest] = NAMES.map((name) => `/a/${name}`);
  await stage.perform(
    mkdir(first as string, 100),
    ...rest.map((path, at) => create(path, 101 + at, 'A')),
  );
}

const KINDS: Record<Action, { index: number; to?: number; slotsAfter: number[] }> = {
  split: { index: 0, to: 1, slotsAfter: [0, 1] },
  merge: { index: 1, slotsAfter: [0] },
  move: { index: 0, to: 1, slotsAfter: [1] },
};

describe.each(Object.keys(KINDS) as Action[])('a %s', (action) => {
  const { index, to, slotsAfter } = KINDS[action];
  const play = {
    shape,
    async prepare(stage: Stage) {
      await fill(stage);
      if (action === 'merge') await stage.resharder.change('/a', 0, 'split', 1);
      await stage.cluster.scheduler.sleep(DELIVERY_MS);
      expect(stage.slot('mds', 0).primary).not.toBe(stage.slot('mds', 1).primary);
    },
    async act(stage: Stage) {
      const { resharder } = stage;
      const died = new Promise<void>((resolve) => resharder.process.onKill.add(resolve));
      await Promise.race([resharder.change('/a', index, action, to), died]);
      await stage.cluster.scheduler.sleep(DELIVERY_MS);
      // It can also die while it looks at the result.
      const after =
        resharder.process.alive && (await Promise.race([resharder.describe('/a'), died]));
      if (resharder.process.alive)
        expect(after?.shards.map(({ slot }) => slot)).toEqual(slotsAfter);
    },
  };

  test.each([
    ['the index, which decides', 'index', 0],
    ['slot 0', 'mds', 0],
    ['slot 1', 'mds', 1],
  ] as const)('keeps each entry once when %s is killed at any step', async (_, tier, slot) => {
    const victim = (stage: Stage) => serverOf(stage.podOf(stage.slot(tier, slot).primary));
    expect(await crashAtEveryStep({ ...play, victim })).toBeGreaterThanOrEqual(10);
  });

  test('keeps each entry once when whoever asked for it is killed at any step', async () => {
    const victim = ({ resharder }: Stage) => ({ process: resharder.process });
    expect(await crashAtEveryStep({ ...play, victim })).toBeGreaterThanOrEqual(3);
  });
});

scene('entries that return to a slot before it has let them go are kept', shape, async (stage) => {
  const { resharder, cluster } = stage;
  await fill(stage);
  await cluster.scheduler.sleep(DELIVERY_MS);
  const { pool } = (stage.podOf(stage.slot('index', 0).primary).server as Server).replica.host;
  // The move's decision takes a second to reach the source, as after a failover, and later requests
  // overtake it.
  const call = pool.call.bind(pool);
  pool.call = async (target, operation, body) => {
    if (operation.name === protocol.finish.name && target.id === stage.slot('mds', 0).primary) {
      pool.call = call;
      await cluster.scheduler.sleep(1000);
    }
    return call(target, operation, body);
  };
  expect(await resharder.change('/a', 0, 'move', 1)).toBe(true);
  expect(await resharder.change('/a', 0, 'split', 0)).toBe(true);
  await cluster.scheduler.sleep(3000);
  await stage.history.perform(stage.session, stat(`/a/${UPPER}`));
});

scene("a reservation of a name in the wrong shard leaves another's alone", shape, async (stage) => {
  const { resharder, session, cluster } = stage;
  await fill(stage);
  await resharder.change('/a', 0, 'split', 0);
  const { id } = await session.client.stat('/a');
  const name = Buffer.from(UPPER);
  const reserve = (transaction: string, shard: number) =>
    resharder.router.call(protocol.prepare, {
      slot: 0,
      transaction,
      decider: { tier: 'index', slot: 0 },
      holds: [{ kind: 'entry', directory: id, shard, slot: 0, name }],
      client: undefined,
    });
  // With the index away, nobody can tell the slot that the first transaction is over.
  const resume = stage.podOf(stage.slot('index', 0).primary).process?.pause();
  await reserve('first', HASH_END / 2);
  const second = reserve('second', 0);
  await cluster.scheduler.sleep(200);
  const { store } = stage.podOf(stage.slot('mds', 0).primary).server?.replica.host ?? {};
  expect(String(store?.get(0, RESERVATION_ROW.tag + ENTRY_ROW.key(id, name)))).toContain('first');
  resume?.();
  await second;
});
