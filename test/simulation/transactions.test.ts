import { describe, expect, test } from 'vitest';
import { scan } from '../../node/inspection/routes.ts';
import { LEASE_MS } from '../../node/replica/leases/timing.ts';
import * as protocol from '../../node/transactions/protocol.ts';
import { clientOf, crashAtEveryStep, serverOf } from './crash-points.ts';
import { append, create } from './model/file-operations.ts';
import { link, mkdir, remove, rename } from './model/name-operations.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

// /a, /b and /c are in the MDS slots 0, 1 and 2, and each of those has its own primary.
const shape = {
  spec: { copies: 2, slots: { mds: 3, osd: 1 } },
  replicas: { index: 2, mds: 3, osd: 2 },
};
/** The participants hear of a decision after the client does. */
const DELIVERY_MS = 100;

/** A file with a chunk, whose records stay in slot 2 wherever it is moved. */
const bornInC = (path: string) => [
  create('/c/a', 100, 'WXYZ'),
  append('/c/a', 'V'),
  rename('/c/a', path, true),
];

const KINDS = {
  mkdir: {
    prepare: (stage: Stage) => stage.aimAt(1, '/d'),
    operation: mkdir('/a/a', 200),
    slots: {
      'the index, which decides': 'index',
      "the parent's slot": 0,
      "the new directory's slot": 1,
    },
  },
  rmdir: {
    prepare: (stage: Stage) => stage.mkdirIn(1, '/a/a'),
    operation: remove('rmdir', '/a/a'),
    slots: {
      'the index, which decides': 'index',
      "the parent's slot": 0,
      "the directory's slot": 1,
    },
  },
  'rename of a directory over another': {
    async prepare(stage: Stage) {
      await stage.mkdirIn(0, '/a/a');
      await stage.mkdirIn(2, '/b/b');
      await stage.perform(create('/a/a/a', 101, 'A'));
    },
    operation: rename('/a/a', '/b/b', true),
    slots: {
      'the index, which decides': 'index',
      'the source': 0,
      'the destination': 1,
      "the replaced one's slot": 2,
    },
  },
  'rename of a file over another': {
    prepare: (stage: Stage) => stage.perform(create('/a/a', 101, 'A'), ...bornInC('/b/b')),
    operation: rename('/a/a', '/b/b', true),
    slots: {
      'the destination, which decides': 1,
      'the source': 0,
      "the replaced file's slot": 2,
    },
  },
  link: {
    prepare: (stage: Stage) => stage.perform(create('/a/a', 101, 'A')),
    operation: link('/a/a', '/b/b'),
    slots: { 'the destination, which decides': 1, "the file's slot": 0 },
  },
  'unlink of a file that was moved': {
    prepare: (stage: Stage) => stage.perform(...bornInC('/b/b')),
    operation: remove('unlink', '/b/b'),
    slots: { "the directory's slot, which decides": 1, "the file's slot": 2 },
  },
};

describe.each(Object.entries(KINDS))('%s', (_, { prepare, operation, slots }) => {
  const play = {
    shape,
    async prepare(stage: Stage) {
      for (const [slot, path] of ['/a', '/b', '/c'].entries()) await stage.mkdirIn(slot, path);
      await prepare(stage);
      await stage.cluster.scheduler.sleep(DELIVERY_MS);
      expect(new Set([0, 1, 2].map((slot) => stage.slot('mds', slot).primary)).size).toBe(3);
    },
    async act(stage: Stage) {
      await stage.perform(operation);
      await stage.cluster.scheduler.sleep(DELIVERY_MS);
    },
  };

  test.each(Object.entries(slots))(
    'takes effect once when %s is killed at any step',
    async (_, victimSlot) => {
      const victim = (stage: Stage) =>
        serverOf(
          stage.podOf(
            (victimSlot === 'index' ? stage.slot('index', 0) : stage.slot('mds', victimSlot))
              .primary,
          ),
        );
      // A participant takes in a request, logs it, hears from its backup and answers; and all that
      // twice.
      expect(await crashAtEveryStep({ ...play, victim })).toBeGreaterThanOrEqual(10);
    },
  );

  test('takes effect wholly or not at all when the client is killed at any step', async () => {
    // With its paths cached, the client would have hardly any steps.
    const prepareCold = (stage: Stage) =>
      play.prepare(stage).then(() => stage.cluster.scheduler.sleep(LEASE_MS));
    expect(
      await crashAtEveryStep({ ...play, prepare: prepareCold, victim: clientOf }),
    ).toBeGreaterThanOrEqual(3);
  });
});

scene(
  'a decision that was shown before it was stored comes back alike, with its time',
  shape,
  async (stage) => {
    const { scheduler } = stage.cluster;
    await stage.mkdirIn(0, '/a');
    await stage.mkdirIn(2, '/c');
    await stage.perform(create('/a/a', 101, 'A'));
    await scheduler.sleep(DELIVERY_MS);
    const [primary, backup] = [stage.slot('mds', 0).primary, ...stage.slot('mds', 0).backups].map(
      (id) => stage.podOf(id),
    );
    const { store } = primary.server.replica.host;
    await stage.perform(rename('/a/a', '/c/b', true));
    // If the primary heard of the crash before the call, it would stop serving instead.
    const restartBackup = backup.loseNode();
    const shown = await stage.session.client.stat('/a');
    expect(shown.size).toBe(0);
    expect(store.copy(0).committed).toBeLessThan(store.copy(0).sequence);
    // A scan must wait for the uncommitted entry, or fsck could judge by rows that are then lost.
    const scanned = stage.resharder.router
      .call(scan('mds'), { slot: 0, from: 't', to: 'u' })
      .catch(() => {});
    expect(await Promise.race([scanned, scheduler.sleep(100).then(() => 'waits')])).toBe('waits');
    const restartPrimary = primary.crash();
    restartBackup();
    await scheduler.sleep(10_000);
    expect(await stage.session.client.stat('/a')).toEqual(shown);
    restartPrimary();
  },
);

scene(
  'times that are set after a mkdir are not overwritten by its late decision',
  shape,
  async (stage) => {
    const { scheduler } = stage.cluster;
    await stage.mkdirIn(0, '/a');
    await scheduler.sleep(DELIVERY_MS);
    const { pool } = stage.podOf(stage.slot('index', 0).primary).server.replica.host;
    const call = pool.call.bind(pool);
    pool.call = async (target, operation, ...rest) => {
      if (operation.name === protocol.finish.name) await scheduler.sleep(500);
      return call(target, operation, ...rest);
    };
    await stage.perform(mkdir('/a/a', 200));
    await stage.session.client.setTimes('/a', { mtimeNs: 5n });
    await scheduler.sleep(3000);
    expect((await stage.session.client.stat('/a')).mtimeNs).toBe(5n);
  },
);
