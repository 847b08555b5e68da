import { expect } from 'vitest';
import { abandonChunks, allocateChunks, lookup } from '../../core/protocol/mds-operations.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import { checkLeftovers } from './checks/leftovers.ts';
import { grantAt, WHOLE_FILE } from './cluster/direct.ts';
import { hasten } from './cluster/hasten.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

const SHAPE = {
  spec: { copies: 1, slots: { mds: 2, osd: 1 } },
  replicas: { index: 1, mds: 2, osd: 1 },
};
const UNLOCK = { ...WHOLE_FILE, type: 'unlock' } as const;

/** Opens a new file in a new directory, which another client then unlinks. */
async function openNameless(stage: Stage, slot: number, directory: string) {
  await stage.mkdirIn(slot, directory);
  const other = await stage.cluster.connect('other');
  await other.client.writeFile(`${directory}/a`, 'kept');
  const handle = await stage.session.client.open(`${directory}/a`);
  await other.client.unlink(`${directory}/a`);
  return handle;
}

scene('a slot that is out of reach costs no open file in another', SHAPE, async (stage) => {
  const { scheduler, network } = stage.cluster;
  await openNameless(stage, 0, '/a');
  const away = stage.podOf(stage.slot('mds', 0).primary).name;
  await stage.mkdirIn(1, '/b');
  await stage.session.client.writeFile('/b/file', 'kept');
  const lift = network.obstruct({ applies: (from, to) => from === 'client' && to === away });
  await scheduler.sleep(5000);
  const handle = await stage.session.client.open('/b/file');
  await stage.session.client.unlink('/b/file');
  await scheduler.sleep(1.5 * SESSION_LEASE_MS);
  expect(String(await handle.read(0, 4))).toBe('kept');
  lift();
});

scene(
  'time in which an MDS stood still does not count against an open file',
  SHAPE,
  async (stage) => {
    const { scheduler, network, operator } = stage.cluster;
    await hasten(stage.cluster, SESSION_LEASE_MS);
    const handle = await openNameless(stage, 0, '/a');
    const pod = stage.podOf(stage.slot('mds', 0).primary);
    const lift = network.obstruct({ applies: (from, to) => from === 'client' && to === pod.name });
    const resumes = [operator.process.pause(), pod.process?.pause()];
    await scheduler.sleep(1.5 * SESSION_LEASE_MS);
    for (const resume of resumes) resume?.();
    await scheduler.sleep(500);
    lift();
    await hasten(stage.cluster, 1.5 * SESSION_LEASE_MS);
    expect(String(await handle.read(0, 4))).toBe('kept');
  },
);

scene("a jump of an MDS's wall clock does not either", SHAPE, async (stage) => {
  await hasten(stage.cluster, SESSION_LEASE_MS);
  const handle = await openNameless(stage, 0, '/a');
  const pod = stage.podOf(stage.slot('mds', 0).primary);
  pod.machine.wallOffsetMs += 20_000;
  for (const primary of pod.server?.replica.slots.serving() ?? []) primary.sweepAt = 0;
  await hasten(stage.cluster, 1.5 * SESSION_LEASE_MS);
  expect(String(await handle.read(0, 4))).toBe('kept');
});

scene('a file that is closed while its session opens is not kept', SHAPE, async (stage) => {
  const { scheduler, network } = stage.cluster;
  const handle = await openNameless(stage, 0, '/a');
  const lift = network.obstruct({
    applies: (from, to) => from === 'client' && to.includes('index'),
  });
  await scheduler.sleep(5000);
  await handle.close();
  lift();
  await checkLeftovers(stage.cluster, stage.session);
});

scene(
  'a lock that was lost is not made good by another, or by unlocking a part',
  SHAPE,
  async (stage) => {
    const { client, cluster, process } = stage.session;
    const handle = await client.open('/file', { write: true, create: true });
    const file = await grantAt(stage.session, '/file');
    for (const owner of ['a', 'b'])
      await cluster.session.lock(file, { ...WHOLE_FILE, type: 'read', owner, end: 1 });
    const resume = process.pause();
    await hasten(stage.cluster, 1.5 * SESSION_LEASE_MS);
    resume();
    const lost = { code: 'EIO' };
    await expect(cluster.session.lock(file, { ...WHOLE_FILE, start: 1 })).rejects.toMatchObject(
      lost,
    );
    for (const unlock of [{ ...UNLOCK, start: 1 }, UNLOCK, { ...UNLOCK, owner: 'b' }]) {
      await expect(handle.write(0, 'a')).rejects.toMatchObject(lost);
      await cluster.session.lock(file, unlock);
    }
    expect(await cluster.session.lock(file, WHOLE_FILE)).toBeNull();
    await handle.write(0, 'a');
  },
);

scene("a reader of a file cannot abandon a writer's chunks", SHAPE, async ({ session }) => {
  const { client, cluster } = session;
  await client.writeFile('/file', '');
  const args = {
    file: await grantAt(session, '/file'),
    session: await cluster.session.id(),
    count: 1,
  };
  const chunks = (await cluster.call(allocateChunks, args)).map(({ id }) => id);
  const name = Buffer.from('file');
  const directory = cluster.locate({ ...(await grantAt(session, '/')), shards: null }, name);
  const { id, grant } = await cluster.call(lookup, { directory, name, access: 4 });
  await expect(cluster.call(abandonChunks, { file: { id, grant }, chunks })).rejects.toMatchObject({
    code: 'EBADF',
  });
});
