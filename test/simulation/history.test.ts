import { expect, test } from 'vitest';
import { copySome } from '../../client/files/copying.ts';
import { withSnapshot } from '../../core/admin/snapshot.ts';
import { hasCode } from '../../core/errors.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import * as operations from '../../core/protocol/history-operations.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { takeCheckpoint } from '../../node/history/checkpoint.ts';
import { rebuild } from '../../node/history/rebuild.ts';
import { forEachSlot, readRows } from '../../node/inspection/source.ts';
import { KEY_END } from '../../node/schema/keys.ts';
import { ALIAS_ROW, HISTORY_ROW, KEPT_ROW, STAGED_ROW, UNDO_ROW } from '../../node/schema/rows.ts';
import { noise } from '../client/noise.ts';
import { Relay } from '../history/relay.ts';
import { asRoot, readTree, type Tree } from '../history/tree.ts';
import { History } from './checks/history.ts';
import { checkStorage } from './checks/storage.ts';
import { type Session, type Shape, SimulatedCluster } from './cluster/cluster.ts';
import { grantAt } from './cluster/direct.ts';
import { Resharder } from './cluster/resharder.ts';
import type { Scheduler } from './engine/scheduler.ts';
import { randomShape, wreak } from './random-run.ts';
import { simulate, throwIfFailed } from './simulate.ts';
import { Workload } from './workload.ts';

const [FIRST_SEED, LAST_SEED] = (process.env.DIRPATH_SEEDS ?? '1-4').split('-').map(Number);
const SEEDS = Array.from({ length: LAST_SEED - FIRST_SEED + 1 }, (_, at) => FIRST_SEED + at);
const SMALL: Shape = {
  spec: { copies: 1, slots: { mds: 3, osd: 2 } },
  replicas: { index: 1, mds: 2, osd: 1 },
};

const withSpec = (shape: Shape, spec: object): Shape => ({
  ...shape,
  spec: { ...shape.spec, ...spec },
});
const run = async (seed: number, script: (scheduler: Scheduler) => Promise<void>) =>
  throwIfFailed(await simulate(seed, script));

async function start(scheduler: Scheduler, shape: Shape): Promise<[SimulatedCluster, Session]> {
  const cluster = new SimulatedCluster(scheduler, shape);
  await cluster.converge();
  await scheduler.sleep(1500);
  return [cluster, await cluster.connect('administrator')];
}

async function treeAt(cluster: SimulatedCluster, atMs: number | undefined): Promise<Tree> {
  const session = await cluster.connect('reader');
  session.cluster.atMs = atMs;
  return readTree(session.cluster).finally(() => session.process.kill());
}

const nowOf = async ({ cluster }: Session) =>
  (await cluster.call(operations.clusterTime, null)).nowMs;
const catalogOf = ({ cluster }: Session) => cluster.call(operations.readCatalog, null);

async function eventually(
  scheduler: Scheduler,
  what: string,
  holds: () => Promise<boolean>,
): Promise<void> {
  for (let waits = 0; !(await holds()); waits++) {
    if (waits === 60) throw new Error(`gave up waiting until ${what}`);
    await scheduler.sleep(1000);
  }
}

async function keepsNothing({ cluster }: Session): Promise<boolean> {
  let found = 0;
  await forEachSlot(cluster, async (at) => {
    const rows = await readRows(cluster, at, '', KEY_END);
    found += rows.filter(([key]) =>
      [HISTORY_ROW.key(), UNDO_ROW.tag, KEPT_ROW.tag].includes(key[0]),
    ).length;
  });
  return found === 0;
}

async function loseMetadata(cluster: SimulatedCluster): Promise<void> {
  const pods = [...cluster.pods.values()].filter(({ place }) => place.role !== 'osd');
  const lost = [cluster.api.tables.index, cluster.api.tables.mds].flatMap(({ members }) =>
    members.map(({ id }) => id),
  );
  for (const pod of pods) pod.replaceVolume();
  for (const restart of pods.map((pod) => pod.crash())) restart();
  const { metadata } = cluster.resources().cluster;
  await cluster.scheduler.sleep(5000);
  metadata.annotations = { 'storage.dirpath.dev/accept-loss': lost.join() };
  await cluster.converge();
  metadata.annotations = {};
}

test.each(SEEDS)(
  'under faults, every view is of one instant, and a checkpoint rebuilds it (seed %i)',
  (seed) =>
    run(seed, async (scheduler) => {
      const { random } = scheduler;
      const windowSeconds = seed % 2 ? 3600 : 0;
      const shape = withSpec(randomShape(random), {
        history: { windowSeconds },
        checkpoints: { keep: 32 },
      });
      const [cluster, admin] = await start(scheduler, shape);
      const relay = new Relay((await cluster.connect('client-relay')).client);
      await relay.prepare();
      await scheduler.sleep(200);
      const firstMs = await nowOf(admin);
      const workload = new Workload(cluster, new History(scheduler));
      const resharder = new Resharder(cluster);
      const views = new Map<number, Tree>();
      const checkpoints = new Map<number, number>();
      let calm = false;

      const repeat = async (
        limitMs: number,
        times: number,
        task: () => Promise<unknown>,
      ): Promise<void> => {
        let left = times;
        do {
          await workload.stirred(limitMs);
          await task();
        } while (!calm && --left > 0);
      };
      // A slot that is out of reach for long ends an attempt, and so does a clock that jumps.
      const mayFail = (error: unknown) => {
        if (!hasCode(error, 'EBUSY', 'ETIMEDOUT', 'ERANGE')) throw error;
      };
      const checkpoint = async () => {
        const acknowledged = relay.done;
        checkpoints.set(
          (await takeCheckpoint(admin.cluster, 'requested checkpoint')).number,
          acknowledged,
        );
      };
      const snapshot = () => {
        const acknowledged = relay.done;
        workload.stir(3);
        return withSnapshot(admin.cluster, 'backup', async ({ atMs }) => {
          const tree = await treeAt(cluster, atMs);
          Relay.checkInstant(tree, acknowledged);
          views.set(atMs, tree);
        });
      };
      const recent = async () => {
        const atMs = await nowOf(admin);
        if (!windowSeconds || atMs < firstMs) return;
        const tree = await treeAt(cluster, atMs);
        Relay.checkTravellers(tree);
        views.set(atMs, tree);
      };
      const reshard = () =>
        resharder.change(
          `/relay/${random.integer(0, 3)}`,
          random.integer(0, 3),
          random.pick(['split', 'merge', 'move']),
        );
      const actors = Promise.all([
        repeat(1000, 12, () => relay.step().then(() => relay.step())),
        repeat(3000, 8, () => reshard().catch(mayFail)),
        repeat(3000, 5, () => snapshot().catch(mayFail)),
        repeat(3000, 5, () => recent().catch(mayFail)),
        repeat(3000, 5, () => checkpoint().catch(mayFail)),
      ]).catch(scheduler.fail);
      await wreak(cluster, workload);
      await cluster.converge();
      await snapshot();
      calm = true;
      await actors;
      await workload.stop();

      if (windowSeconds) {
        for (const [atMs, tree] of views) expect(await treeAt(cluster, atMs)).toEqual(tree);
        const lastMs = await nowOf(admin);
        for (let query = 0; query < 5 && firstMs < lastMs; query++)
          Relay.checkTravellers(await treeAt(cluster, random.integer(firstMs, lastMs)));
      }
      await checkpoint();
      const last = await treeAt(cluster, undefined);
      const [first] = (await catalogOf(admin)).checkpoints;
      const atFirst = windowSeconds ? await treeAt(cluster, first.atMs) : undefined;
      for await (const { name } of admin.client.list('/'))
        await admin.client.rm(`/${name}`, { recursive: true });
      await admin.cluster.call(operations.expireHistory, { toMs: await nowOf(admin) });
      await scheduler.sleep(15_000);
      expect((await fsck(admin.cluster, { repair: true })).problems).toEqual([]);

      await loseMetadata(cluster);
      await rebuild(admin.cluster, { checkpoint: first.number });
      const rebuilt = await treeAt(cluster, undefined);
      Relay.checkInstant(rebuilt, checkpoints.get(first.number) ?? 0);
      if (atFirst) expect(rebuilt).toEqual(atFirst);
      expect((await fsck(admin.cluster)).problems).toEqual([]);
      await scheduler.sleep(2000);
      await rebuild(admin.cluster, { overwrite: true });
      expect(await treeAt(cluster, undefined)).toEqual(last);

      cluster.shape = withSpec(cluster.shape, { history: { windowSeconds: 0 } });
      for (const { number } of (await catalogOf(admin)).checkpoints)
        await admin.cluster.call(operations.dropCheckpoint, { number });
      await eventually(scheduler, 'nothing is kept', () => keepsNothing(admin));
      await checkStorage(cluster, admin);
    }),
);

test('a time is read on the clock of the index, however wrong those of the MDS are', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(
      scheduler,
      withSpec(SMALL, { history: { windowSeconds: 3600 } }),
    );
    for (const { place, machine } of cluster.pods.values())
      if (place.role === 'mds') machine.wallOffsetMs += place.ordinal ? 60_000 : -60_000;
    const relay = new Relay(admin.client);
    await relay.prepare();
    const states: [number, Tree][] = [];
    for (let step = 0; step < 8; step++) {
      await relay.step();
      // The simulated clocks run up to a tenth apart, and are set twice a second.
      await scheduler.sleep(100);
      states.push([await nowOf(admin), await treeAt(cluster, undefined)]);
      await scheduler.sleep(100);
    }
    for (const [atMs, tree] of states) expect(await treeAt(cluster, atMs)).toEqual(tree);
  }));

test('a snapshot is of one instant, although it reaches a server with a slow clock late', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, SMALL);
    const [fast, slow] = [...cluster.pods.values()].filter(({ place }) => place.role === 'mds');
    [fast.machine.wallOffsetMs, slow.machine.wallOffsetMs] = [60_000, -60_000];
    const relay = new Relay((await cluster.connect('relay')).client);
    await relay.prepare();
    cluster.network.obstruct({
      applies: (from, to) => from === 'administrator' && to === slow.name,
      delayMs: 100,
    });
    let isTaken = false;
    const running = (async () => {
      while (!isTaken) await relay.step();
    })();
    await withSnapshot(admin.cluster, 'backup', async ({ atMs }) => {
      isTaken = true;
      await running;
      Relay.checkInstant(await treeAt(cluster, atMs), 1);
    });
  }));

test('a decision that arrives after later changes to its directory is whole at every time', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(
      scheduler,
      withSpec(SMALL, { history: { windowSeconds: 3600 } }),
    );
    await admin.client.mkdir('/d');
    const other = await cluster.connect('other');
    await other.client.writeFile('/d/warm', '');
    await scheduler.sleep(200);
    const firstMs = await nowOf(admin);
    const slow = (from: string, to: string) => from.includes('index') && to.includes('mds');
    const lift = cluster.network.obstruct({ applies: slow, delayMs: 300 });
    let made = false;
    const making = admin.client
      .mkdir('/d/made')
      // Its decision is still on its way.
      .then(async () =>
        expect(await treeAt(cluster, (await nowOf(admin)) + 50)).toHaveProperty(['/d/made']),
      )
      .then(() => scheduler.sleep(600))
      .finally(() => (made = true));
    making.catch(() => {});
    for (let count = 0; !made; count++) {
      await other.client.writeFile(`/d/${count}`, '');
      await scheduler.sleep(60);
    }
    await making;
    lift();
    const lastMs = await nowOf(admin);
    const seen = new Set();
    for (let atMs = firstMs; atMs < lastMs; atMs += 50)
      seen.add('/d/made' in (await treeAt(cluster, atMs)));
    expect([...seen]).toEqual([false, true]);
  }));

test('compaction and a repair leave the chunks of a snapshot and of a checkpoint', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, SMALL);
    expect(await keepsNothing(admin)).toBe(true);
    const file = await admin.client.open('/log', { write: true, create: true });
    for (let piece = 0; piece < 12; piece++) await file.append(Buffer.alloc(70_000, piece));
    const chunks = async () => (await fsck(admin.cluster, { repair: true })).chunks;
    const tree = await treeAt(cluster, undefined);
    await takeCheckpoint(admin.cluster, 'requested checkpoint');
    await withSnapshot(admin.cluster, 'backup', async ({ atMs }) => {
      await eventually(
        scheduler,
        'the file is compacted',
        async () => (await chunks()) === 12 + 1 + 1,
      );
      await file.truncate(0);
      await scheduler.sleep(5000);
      expect(await treeAt(cluster, atMs)).toEqual(tree);
    });
    // The compacted chunk is younger than the checkpoint, and goes.
    await eventually(
      scheduler,
      'only the checkpoint holds chunks',
      async () => (await chunks()) === 12 + 1,
    );
    await expect(rebuild(admin.cluster)).rejects.toMatchObject({ code: 'ENOTEMPTY' });
    await rebuild(admin.cluster, { overwrite: true });
    expect(await treeAt(cluster, undefined)).toEqual(tree);
  }));

test('a snapshot and a checkpoint have the bytes that were staged at their time', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, { ...SMALL, stages: true });
    const file = await admin.client.open('/log', { write: true, create: true });
    const nameless = await admin.client.open('/gone', { write: true, create: true });
    await admin.client.unlink('/gone');
    await nameless.write(50_000, 'in no image');
    await file.write(50_000, 'the end of this is cut off');
    await file.truncate(50_010);
    await file.write(70_000, 'beyond a hole');
    const tree = await treeAt(cluster, undefined);
    const isStaged = async (): Promise<boolean> => {
      const at = { tier: 'mds', slot: homeSlotOf((await file.stat()).id) } as const;
      return (await readRows(admin.cluster, at, ...STAGED_ROW.range)).length > 0;
    };
    await takeCheckpoint(admin.cluster, 'requested checkpoint');
    await withSnapshot(admin.cluster, 'backup', async ({ atMs }) => {
      expect(await isStaged()).toBe(true);
      await file.write(50_005, 'later');
      await eventually(scheduler, 'the slot is drained', async () => !(await isStaged()));
      expect(await treeAt(cluster, atMs)).toEqual(tree);
    });
    await rebuild(admin.cluster, { overwrite: true });
    expect(await fsck(admin.cluster)).toMatchObject({ clean: true });
    expect(await treeAt(cluster, undefined)).toEqual(tree);
    const rebuilt = await admin.client.stat('/log');
    const at = { tier: 'mds', slot: homeSlotOf(rebuilt.id) } as const;
    await eventually(
      scheduler,
      'the rebuilt slot is drained',
      async () => (await readRows(admin.cluster, at, ...STAGED_ROW.range)).length === 0,
    );
    expect(await treeAt(cluster, undefined)).toEqual(tree);
  }));

test('checkpoints keep shared chunks through a rebuild, after which a copy moves its bytes', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, SMALL);
    const { client } = admin;
    const data = noise(1, 100_000);
    const copy = async (source: string, target: string): Promise<void> => {
      await client.writeFile(target, '');
      const [from, to] = await Promise.all([source, target].map((path) => grantAt(admin, path)));
      await copySome(admin.cluster, { file: from, offset: 0 }, { file: to, offset: 0 }, 100_000);
      expect(await client.readFile(target)).toEqual(data);
    };
    const countAliases = async (): Promise<number> => {
      const slots = [0, 1].map((slot) => ({ tier: 'osd', slot }) as const);
      const rows = slots.map((at) => readRows(admin.cluster, at, ...ALIAS_ROW.range));
      return (await Promise.all(rows)).flat().length;
    };
    await client.writeFile('/0', data);
    const states = [];
    for (const step of [1, 2]) {
      await copy(`/${step - 1}`, `/${step}`);
      await client.writeFile(`/${step - 1}`, 'replaced');
      const { number } = await takeCheckpoint(admin.cluster, 'requested checkpoint');
      states.push({ number, tree: await treeAt(cluster, undefined) });
    }
    await client.writeFile('/2', 'replaced');
    for (const { number, tree } of states) {
      await scheduler.sleep(15_000);
      await rebuild(admin.cluster, { checkpoint: number, overwrite: true });
      expect(await treeAt(cluster, undefined)).toEqual(tree);
      expect((await fsck(admin.cluster)).problems).toEqual([]);
    }
    // A rebuild leaves the counters ahead of the clock.
    await copy('/2', '/3');
    expect(await countAliases()).toBe(2);
    await client.writeFile('/2', 'replaced');
    for (const { number } of states)
      await admin.cluster.call(operations.dropCheckpoint, { number });
    await eventually(scheduler, 'no alias is left', async () => (await countAliases()) === 0);
    await checkStorage(cluster, admin);
  }));

test('the snapshot of a client that dies runs out, and its half of an image goes', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, SMALL);
    await admin.client.writeFile('/f', Buffer.alloc(20_000));
    const dying = await cluster.connect('dying');
    await new Promise<void>((resolve) => {
      takeCheckpoint(dying.cluster, 'requested checkpoint', () => {
        dying.process.kill();
        resolve();
      }).catch(() => {});
    });
    await admin.client.unlink('/f');
    expect([await keepsNothing(admin), (await fsck(admin.cluster)).chunks]).toEqual([false, 2]);
    await cluster.skip(operations.SNAPSHOT_LEASE_MS + 70_000);
    await eventually(scheduler, 'nothing is kept', () => keepsNothing(admin));
    await eventually(
      scheduler,
      'no chunk is left',
      async () => (await fsck(admin.cluster)).chunks === 0,
    );
    expect((await catalogOf(admin)).checkpoints).toEqual([]);
  }));

test('history older than the window goes by itself, also that of very many small files', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(
      scheduler,
      withSpec(SMALL, { history: { windowSeconds: 20 } }),
    );
    // Their undo rows are more than one entry of the log takes.
    const names = Array.from({ length: 500 }, (_, number) => `/${number}`);
    await Promise.all(
      names.map((name) => admin.client.writeFile(name, Buffer.alloc(16_384, name))),
    );
    await admin.client.writeFile('/large', Buffer.alloc(20_000));
    await scheduler.sleep(200);
    const atMs = await nowOf(admin);
    await scheduler.sleep(200);
    await Promise.all([...names, '/large'].map((name) => admin.client.unlink(name)));
    await scheduler.sleep(14_000);
    const past = await cluster.connect('reader');
    past.cluster.atMs = atMs;
    expect(await past.client.readFile('/499')).toEqual(Buffer.alloc(16_384, '/499'));
    const held = () => [...cluster.pods.values()].map(({ server }) => server.report());
    await eventually(scheduler, 'all space is back', async () =>
      held().every(
        ({ bytes, history }) => bytes + history.metadataBytes + history.chunkBytes === 0,
      ),
    );
    await expect(past.client.stat('/large')).rejects.toThrow('is outside the history window');
  }));

test('after a loss the schedule pauses, and a rebuild that was interrupted is finished by the next', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(
      scheduler,
      withSpec(SMALL, { checkpoints: { intervalSeconds: 2, keep: 2 } }),
    );
    await admin.client.writeFile('/kept', Buffer.alloc(20_000, 'kept'));
    const tree = await treeAt(cluster, undefined);
    const { lastNumber } = await catalogOf(admin);
    await eventually(
      scheduler,
      'both are newer',
      async () => (await catalogOf(admin)).checkpoints[0]?.number > lastNumber,
    );
    expect((await catalogOf(admin)).checkpoints).toHaveLength(2);
    await loseMetadata(cluster);
    const { checkpoints } = await catalogOf(admin);
    await admin.client.mkdir('/later');
    await admin.client.writeFile('/file', '');
    const used = await Promise.all(['/later', '/file'].map((path) => admin.client.stat(path)));
    await scheduler.sleep(10_000);
    expect((await catalogOf(admin)).checkpoints).toEqual(checkpoints);

    const dying = await cluster.connect('dying');
    await new Promise<void>((resolve) => {
      const progress = (step: string) => step.startsWith('loaded') && resolve(dying.process.kill());
      rebuild(dying.cluster, { overwrite: true, progress }).catch(() => {});
    });
    const impatient = await cluster.connect('impatient', 1000);
    await expect(asRoot(impatient.cluster).stat('/kept')).rejects.toThrow('is being rebuilt');
    await rebuild(admin.cluster);
    expect(await treeAt(cluster, undefined)).toEqual(tree);
    await admin.client.mkdir('/later');
    await admin.client.writeFile('/file', '');
    const [directory, file] = await Promise.all(
      ['/later', '/file'].map((path) => admin.client.stat(path)),
    );
    expect([directory.id > used[0].id, file.id > used[1].id, homeSlotOf(file.id)]).toEqual([
      true,
      true,
      homeSlotOf(used[1].id),
    ]);
    await eventually(
      scheduler,
      'the schedule goes on',
      async () => (await catalogOf(admin)).checkpoints[0].number > checkpoints[1].number,
    );
    expect((await fsck(admin.cluster)).problems).toEqual([]);
  }));

test('a rebuild spares a file that was written while it checked the image', () =>
  run(1, async (scheduler) => {
    const [, admin] = await start(scheduler, SMALL);
    await takeCheckpoint(admin.cluster, 'requested checkpoint');
    const call = async (operation, args) => {
      if (operation.tier === 'osd') await written();
      return admin.cluster.call(operation, args);
    };
    let isChecking = false;
    const written = async () => isChecking && admin.client.writeFile('/new', 'work');
    const { environment } = admin.cluster;
    const progress = (step: string) => (isChecking = step.startsWith('checking'));
    const rebuilding = rebuild(
      { environment, table: (tier) => admin.cluster.table(tier), call },
      { progress },
    );
    await expect(rebuilding).rejects.toMatchObject({ code: 'ENOTEMPTY' });
    expect(String(await admin.client.readFile('/new'))).toBe('work');
  }));

test('a loss soon after a rebuild gives out no id again', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(scheduler, SMALL);
    const newId = async () =>
      (await admin.client.open('/file', { create: true })).stat().then(({ id }) => id);
    await takeCheckpoint(admin.cluster, 'requested checkpoint');
    await rebuild(admin.cluster);
    const used = await newId();
    // A minute, and the 40 s that the simulated wall clocks can be apart.
    await cluster.skip(120_000);
    await loseMetadata(cluster);
    expect(await newId()).toBeGreaterThan(used);
  }));

test('an MDS that restarts with its clock a day ahead keeps the window', () =>
  run(1, async (scheduler) => {
    const [cluster, admin] = await start(
      scheduler,
      withSpec(SMALL, { history: { windowSeconds: 3600 } }),
    );
    await admin.client.writeFile('/file', 'then');
    await scheduler.sleep(100);
    const [atMs, tree] = [await nowOf(admin), await treeAt(cluster, undefined)];
    await scheduler.sleep(100);
    await admin.client.writeFile('/file', 'now');
    const lift = cluster.network.obstruct({
      applies: (from, to) => from.includes('mds') && to.includes('index'),
    });
    for (const pod of [...cluster.pods.values()].filter(({ place }) => place.role === 'mds')) {
      pod.machine.wallOffsetMs += 86_400_000;
      pod.crash()();
    }
    await scheduler.sleep(8000);
    lift();
    for (const { machine } of cluster.pods.values()) machine.wallOffsetMs = 0;
    await cluster.converge();
    expect(await treeAt(cluster, atMs)).toEqual(tree);
  }));
