import { expect } from 'vitest';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { makeFile, remove } from '../../client/journal/name-changes.ts';
import { hashName, slotOfDirectory } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { openSession, SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import { Delegate } from '../support/delegate.ts';
import { checkLeftovers } from './checks/leftovers.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

const SHAPE = {
  spec: { copies: 2, slots: { mds: 2, osd: 1 } },
  replicas: { index: 2, mds: 3, osd: 2 },
};
const DIRECTORY = '/delegated';

/** A client that has the directory, and one file in it that it has not sent. */
async function withUnsentFile(stage: Stage) {
  await stage.session.client.mkdir(DIRECTORY);
  const holder = await stage.cluster.connect('holder');
  const delegate = new Delegate(holder.cluster);
  for (let number = 0; number < 4; number++) await delegate.create(DIRECTORY, `stored${number}`);
  await delegate.delegations.settleFile(await delegate.create(DIRECTORY, 'synced', 'kept'));
  const before = stage.cluster.scheduler.nowMs;
  const unsent = await delegate.create(DIRECTORY, 'unsent', 'mine');
  expect(stage.cluster.scheduler.nowMs).toBe(before);
  return { holder, delegate, unsent };
}

const namesIn = async ({ session }: Stage) =>
  (await Array.fromAsync(session.client.list(DIRECTORY)))
    .map(({ name }) => String(name))
    .filter((name) => !name.startsWith('stored'))
    .sort();

scene('an unsent file keeps its name through a failover', SHAPE, async (stage) => {
  const { holder, delegate } = await withUnsentFile(stage);
  const resume = holder.process.pause();
  const slot = slotOfDirectory(1, SHAPE.spec.slots.mds);
  const { epoch, primary } = stage.slot('mds', slot);
  const thaw = stage.podOf(primary).process?.pause();
  const rival = stage.session.client
    .writeFile(`${DIRECTORY}/unsent`, 'theirs', { exclusive: true })
    .catch(({ code }) => code);
  await stage.cluster.scheduler.sleep(6000);
  expect(stage.slot('mds', slot).epoch).toBeGreaterThan(epoch);
  resume();
  thaw?.();
  expect(await rival).toBe('EEXIST');
  expect([
    String(await stage.session.client.readFile(`${DIRECTORY}/unsent`)),
    delegate.lost.size,
  ]).toEqual(['mine', 0]);
  await stage.session.client.rm(DIRECTORY, { recursive: true });
});

scene(
  'a holder that dies loses only what it had not sent, and its directory comes back',
  SHAPE,
  async (stage) => {
    const { holder } = await withUnsentFile(stage);
    const diedAt = stage.cluster.scheduler.nowMs;
    holder.process.kill();
    expect(await namesIn(stage)).toEqual(['synced']);
    expect(stage.cluster.scheduler.nowMs - diedAt).toBeLessThan(1.1 * (SESSION_LEASE_MS + 2000));
    await stage.session.client.rm(DIRECTORY, { recursive: true });
    await checkLeftovers(stage.cluster, stage.session);
  },
);

scene(
  'a holder whose session has expired is refused, and told what it lost',
  SHAPE,
  async (stage) => {
    const { holder, delegate, unsent } = await withUnsentFile(stage);
    const resume = holder.process.pause();
    await stage.session.client.writeFile(`${DIRECTORY}/unsent`, 'theirs', { exclusive: true });
    resume();
    // These wait for the batch, and might have relied on it.
    const parent = { id: 1, resolve: () => Promise.reject(new Error('not reached')) };
    const waiting = [
      holder.cluster.call(openSession, { session: 'x'.repeat(16) }),
      remove(
        delegate.delegations,
        { parent, name: Buffer.from('synced') },
        { isDirectory: false, hasOneName: () => true },
      ),
    ];
    expect(await Promise.allSettled(waiting)).toMatchObject(
      waiting.map(() => ({ reason: { code: 'EIO' } })),
    );
    await expect(delegate.create(DIRECTORY, 'unsent')).rejects.toMatchObject({ code: 'EEXIST' });
    expect([...delegate.lost]).toEqual([unsent]);
    expect(String(await holder.client.readFile(`${DIRECTORY}/unsent`))).toBe('theirs');
    await stage.session.client.rm(DIRECTORY, { recursive: true });
  },
);

scene('a directory with an unsent file is not empty', SHAPE, async (stage) => {
  await stage.session.client.mkdir(DIRECTORY);
  const delegate = new Delegate((await stage.cluster.connect('holder')).cluster);
  for (let number = 0; number < 4; number++) {
    await delegate.create(DIRECTORY, 'brief');
    await delegate.unlink(DIRECTORY, 'brief');
  }
  await delegate.delegations.flush();
  await delegate.create(DIRECTORY, 'unsent');
  expect(delegate.delegations.usable.tree.shards.size).toBe(1);
  await expect(stage.session.client.rmdir(DIRECTORY)).rejects.toMatchObject({ code: 'ENOTEMPTY' });
  await stage.session.client.rm(DIRECTORY, { recursive: true });
});

scene(
  'a shard that was split as it was taken answers for its own half only, and the other can be taken too',
  SHAPE,
  async (stage) => {
    const { scheduler } = stage.cluster;
    await stage.session.client.mkdir(DIRECTORY);
    const { cluster } = await stage.cluster.connect('holder');
    const delegate = new Delegate(cluster);
    const names = Array.from({ length: 40 }, (_, number) => `n${number}`);
    const [lower, upper] = [true, false].map((low) =>
      names.filter((name) => hashName(Buffer.from(name)) < HASH_END / 2 === low),
    );
    const whole = await new Walker(cluster, { uid: 0, gid: 0, groups: [] }).directory(
      parsePath(DIRECTORY),
    );
    for (const name of lower.slice(0, 3))
      await stage.session.client.writeFile(`${DIRECTORY}/${name}`, '');
    await stage.resharder.change(DIRECTORY, 0, 'split', 1 - slotOfDirectory(whole.id, 2));
    const parent = { id: whole.id, resolve: async () => whole };
    const made = { type: 'file', mode: 0o644, device: 0, data: Buffer.alloc(0) } as const;
    const late = makeFile(
      delegate.delegations,
      { parent, name: Buffer.from(upper[0]) },
      made,
      whole,
    );
    expect(await late).toBeUndefined();

    // Until the path can be cached again.
    await scheduler.sleep(500);
    for (const name of upper.slice(0, 4)) await delegate.create(DIRECTORY, name);
    const before = scheduler.nowMs;
    await delegate.create(DIRECTORY, upper[4]);
    expect(scheduler.nowMs).toBe(before);
    expect([(await namesIn(stage)).length, delegate.lost.size]).toEqual([8, 0]);
    await stage.session.client.rm(DIRECTORY, { recursive: true });
  },
);
