import { expect } from 'vitest';
import { readRange, writeRange } from '../../client/files/contents.ts';
import { Walker } from '../../client/files/walker.ts';
import { SUPERUSER } from '../../core/filesystem/permissions.ts';
import { clusterTime, dropCheckpoint } from '../../core/protocol/history-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import { whiteOut } from '../../core/protocol/name-operations.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { takeCheckpoint } from '../../node/history/checkpoint.ts';
import { rebuild } from '../../node/history/rebuild.ts';
import * as protocol from '../../node/transactions/protocol.ts';
import { bothNames, nameAt, unnamedIn } from '../support/linux-calls.ts';
import { checkLeftovers } from './checks/leftovers.ts';
import type { Session } from './cluster/cluster.ts';
import { hasten } from './cluster/hasten.ts';
import { bytesOf, cellsOf } from './model/cells.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

const shape = {
  spec: { copies: 1, slots: { mds: 2, osd: 1 } },
  replicas: { index: 1, mds: 2, osd: 1 },
};
/** Too large to be inline. */
const CELLS = 'VWXYZ';
/** The model's history leaves out names of several letters. */
const PATH = '/b/linked';

const walkerOf = ({ cluster }: Session) => new Walker(cluster, SUPERUSER);

/** `/a` and `/b` are in different slots. */
async function prepare(stage: Stage): Promise<void> {
  await stage.mkdirIn(0, '/a');
  await stage.mkdirIn(1, '/b');
  // A new primary empties no trash for this long.
  await hasten(stage.cluster, SESSION_LEASE_MS);
}

async function writeUnnamed(session: Session): Promise<Granted> {
  const { directory } = await nameAt(walkerOf(session), '/a/any');
  const file = await unnamedIn(session.cluster, directory, 'file', 0o600);
  await writeRange(session.cluster, file, 0, bytesOf(CELLS));
  return file;
}

async function link(session: Session, file: Granted): Promise<void> {
  const { directory, name } = await nameAt(walkerOf(session), PATH);
  await session.cluster.call(mds.link, { directory, name, file });
}

const read = async ({ cluster }: Session, file: Granted) =>
  cellsOf(await readRange(cluster, file, 0, 1e6, 'none'));

scene('an unnamed file lasts until it is closed, or its client dies', shape, async (stage) => {
  await prepare(stage);
  const keeper = await stage.cluster.connect('keeper');
  const [closed, linked, abandoned] = await Promise.all([1, 2, 3].map(() => writeUnnamed(keeper)));
  const [close] = [closed, linked, abandoned].map((file) => keeper.cluster.session.keepOpen(file));
  await hasten(stage.cluster, 2 * SESSION_LEASE_MS);
  expect((await fsck(stage.session.cluster)).problems).toEqual([]);
  expect(await read(keeper, closed)).toBe(CELLS);
  close();
  await hasten(stage.cluster, 2 * SESSION_LEASE_MS);
  await expect(link(keeper, closed)).rejects.toMatchObject({ code: 'ESTALE' });
  await link(keeper, linked);
  keeper.process.kill();
  await checkLeftovers(stage.cluster, stage.session);
  expect(cellsOf(await stage.session.client.readFile(PATH))).toBe(CELLS);
});

scene(
  'it is linked once, and then outlives that name as long as any file',
  shape,
  async (stage) => {
    const { session } = stage;
    await prepare(stage);
    const file = await writeUnnamed(session);
    await hasten(stage.cluster, 0.8 * SESSION_LEASE_MS);
    await link(session, file);
    await session.client.unlink(PATH);
    await expect(link(session, file)).rejects.toMatchObject({ code: 'ESTALE' });
    await hasten(stage.cluster, 0.8 * SESSION_LEASE_MS);
    expect(await read(session, file)).toBe(CELLS);
  },
);

scene('it is not collected while a transaction is giving it a name', shape, async (stage) => {
  const { session, cluster } = stage;
  await prepare(stage);
  const file = await writeUnnamed(session);
  await hasten(cluster, 0.9 * SESSION_LEASE_MS);
  const { pool } = stage.podOf(stage.slot('mds', 1).primary).server.replica.host;
  const call = pool.call.bind(pool);
  pool.call = async (target, operation, ...rest) => {
    const result = await call(target, operation, ...rest);
    if (operation.name === protocol.prepare.name) await cluster.scheduler.sleep(4500);
    return result;
  };
  await link(session, file);
  expect(cellsOf(await session.client.readFile(PATH))).toBe(CELLS);
});

scene(
  'the past and checkpoints have it only from its link on',
  { ...shape, spec: { ...shape.spec, history: { windowSeconds: 3600 } } },
  async (stage) => {
    const { session } = stage;
    const { cluster } = session;
    await prepare(stage);
    const mark = async () => {
      const { number } = await takeCheckpoint(cluster, 'requested checkpoint');
      return { number, atMs: (await cluster.call(clusterTime, null)).nowMs };
    };
    const file = await writeUnnamed(session);
    const before = await mark();
    await stage.cluster.scheduler.sleep(100);
    await link(session, file);
    const after = await mark();
    await stage.cluster.scheduler.sleep(100);
    await session.client.unlink(PATH);
    await hasten(stage.cluster, 2 * SESSION_LEASE_MS);

    const seenAt = async (atMs: number | undefined) => {
      const reader = await stage.cluster.connect('reader');
      reader.cluster.atMs = atMs;
      return reader.client.readFile(PATH).then(cellsOf, ({ code }) => code);
    };
    expect([await seenAt(before.atMs), await seenAt(after.atMs)]).toEqual(['ENOENT', CELLS]);
    for (const [{ number }, expected] of [
      [after, CELLS],
      [before, 'ENOENT'],
    ] as const) {
      await rebuild(cluster, { checkpoint: number, overwrite: true });
      expect(await seenAt(undefined)).toBe(expected);
      expect((await fsck(cluster)).problems).toEqual([]);
    }
    // The last check wants every chunk gone that no file has.
    stage.cluster.shape = shape;
    for (const { number } of [before, after]) await cluster.call(dropCheckpoint, { number });
  },
);

scene(
  'a rename takes only a new whiteout, and an unused one is collected',
  shape,
  async (stage) => {
    const { session } = stage;
    const { cluster, client } = session;
    await prepare(stage);
    await client.writeFile('/a/first', '');
    const renameWith = async (whiteout: Granted, from: string, to: string) => {
      const { names } = await bothNames(walkerOf(session), from, to);
      return cluster.call(whiteOut.mds, { ...names, replace: true, whiteout }).then(
        () => 'ok',
        ({ code }) => code,
      );
    };
    const { directory } = await nameAt(walkerOf(session), '/a/first');
    const [used, unused] = await Promise.all(
      [1, 2].map(() => unnamedIn(cluster, directory, 'characterDevice', 0)),
    );
    expect(await renameWith(await writeUnnamed(session), '/a/first', '/b/second')).toBe('EINVAL');
    expect(await renameWith({ ...used, id: unused.id }, '/a/first', '/b/second')).toBe('EACCES');
    expect(await renameWith(unused, '/a/missing', '/b/second')).toBe('ENOENT');
    expect(await renameWith(used, '/a/first', '/b/second')).toBe('ok');
    expect(await renameWith(used, '/b/second', '/b/third')).toBe('EINVAL');
    await hasten(stage.cluster, 2 * SESSION_LEASE_MS);
    expect(await renameWith(unused, '/b/second', '/b/third')).toBe('ERESTART');
    expect(await client.stat('/a/first')).toMatchObject({ type: 'characterDevice', nlink: 1 });
  },
);
