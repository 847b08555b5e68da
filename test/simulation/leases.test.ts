import { expect } from 'vitest';
import { resolve } from '../../core/protocol/index-operations.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { grantAt } from './cluster/direct.ts';
import { append, create, read, stat } from './model/file-operations.ts';
import { rename } from './model/name-operations.ts';
import { scene } from './scene.ts';

const SINGLE = {
  spec: { copies: 1, slots: { mds: 1, osd: 1 } },
  replicas: { index: 1, mds: 1, osd: 1 },
};
const PAIRS = {
  spec: { copies: 2, slots: { mds: 1, osd: 1 } },
  replicas: { index: 2, mds: 2, osd: 2 },
};

scene(
  'leases outlast a primary that hands its last slot over and then crashes',
  PAIRS,
  async (stage) => {
    const { scheduler, network } = stage.cluster;
    const old = stage.podOf(stage.slot('mds', 0).primary);
    await stage.perform(create('/a', 1, 'A'));
    await scheduler.sleep(400);
    const watcher = await stage.cluster.connect('watcher');
    for (let count = 0; count < 3; count++) await stage.history.perform(watcher, read('/a'));
    const lift = network.obstruct({ applies: (_, to) => to === 'watcher' });
    scheduler.after(3000, lift);
    old.terminate();
    const leads = () =>
      old.server?.report().primaries.length ? 'there was no hand-over' : undefined;
    await scheduler.until(1000, leads);
    old.crash()();
    await stage.perform(append('/a', 'B'));
    await stage.history.perform(watcher, read('/a'));
  },
);

scene('a server that was stopped in order serves again at once', SINGLE, async (stage) => {
  const { scheduler } = stage.cluster;
  const pod = stage.podOf(stage.slot('mds', 0).primary);
  const { server } = pod;
  pod.terminate();
  await scheduler.until(2000, () =>
    pod.server && pod.server !== server ? undefined : 'it has not restarted',
  );
  const startedAtMs = scheduler.nowMs;
  await stage.perform(create('/a', 1, 'A'));
  expect(scheduler.nowMs - startedAtMs).toBeLessThan(500);
});

scene('holders that are slow to let go do not starve a writer', SINGLE, async (stage) => {
  const { scheduler } = stage.cluster;
  await stage.perform(create('/a', 1, 'A'), create('/b', 2, 'B'));
  let writing = true;
  scheduler.after(10_000, () => (writing = false));
  const hold = async (path: string) => {
    const holder = await stage.cluster.connect(`holder of ${path}`);
    holder.cluster.cache.onRecall = () => scheduler.sleep(1000);
    for (; writing; await scheduler.sleep(100)) await stage.history.perform(holder, stat(path));
  };
  const first = hold('/a');
  await scheduler.sleep(700);
  const second = hold('/b');
  const startedAtMs = scheduler.nowMs;
  await stage.perform(rename('/a', '/b', true));
  writing = false;
  expect(scheduler.nowMs - startedAtMs).toBeLessThan(2500);
  await Promise.all([first, second]);
});

scene(
  'a write that waits for a lease counts once against its quota',
  SINGLE,
  async ({ session, cluster }) => {
    const { client } = session;
    await client.mkdir('/volume');
    await session.cluster.call(setQuota, {
      directory: (await grantAt(session, '/volume')).id,
      limitBytes: 10_000,
    });
    await client.writeFile('/volume/old', '');
    await cluster.scheduler.sleep(1000);
    const handle = await client.open('/volume/old', { write: true });
    for (let count = 0; count < 3; count++) await client.stat('/volume/old');
    await handle.write(0, Buffer.alloc(6000));
    for (let count = 0; count < 3; count++) await client.stat('/volume/new').catch(() => {});
    await client.writeFile('/volume/new', Buffer.alloc(3000));
    await expect(handle.write(6000, Buffer.alloc(2000))).rejects.toMatchObject({ code: 'EDQUOT' });
  },
);

scene(
  'a confined key cannot tell a directory outside its root from none',
  SINGLE,
  async ({ session, cluster }) => {
    for (const path of ['/inside', '/outside']) await session.client.mkdir(path);
    const [inside, outside] = [
      await grantAt(session, '/inside'),
      await grantAt(session, '/outside'),
    ];
    const confined = await cluster.connectWith({ root: inside.id });
    for (const from of [outside.id, 999]) {
      const asked = confined.callLeased(resolve, {
        caller: { uid: 0, gid: 0, groups: [] },
        from,
        steps: [],
      });
      await expect(asked).rejects.toMatchObject({ code: 'ENOENT' });
    }
  },
);
