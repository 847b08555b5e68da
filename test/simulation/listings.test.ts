import { expect, onTestFinished, vi } from 'vitest';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { Listings } from '../../client/cluster/listings.ts';
import { DirPathError } from '../../core/errors.ts';
import { READ } from '../../core/filesystem/permissions.ts';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { readDirectories } from '../../core/protocol/listing-operations.ts';
import { Delegate } from '../support/delegate.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

const SINGLE = {
  spec: { copies: 1, slots: { mds: 4, osd: 1 } },
  replicas: { index: 1, mds: 1, osd: 1 },
};

const listingsOf = (cluster: Cluster): Listings =>
  new Listings(cluster, { access: READ, isWorthFetching: () => true });

/** A writer, and a walker whose calls are noted. */
async function cast(stage: Stage) {
  const { client, cluster: writer } = await stage.cluster.connect('writer');
  const { cluster } = await stage.cluster.connect('walker');
  const spy = vi.spyOn(cluster.pool, 'call');
  onTestFinished(() => spy.mockRestore());
  const listings = listingsOf(cluster);
  return {
    client,
    writer,
    listings,
    mkdir: async (path: string) => {
      await client.mkdir(path, { recursive: true });
      return (await client.stat(path)).id;
    },
    names: async (id: number) =>
      (await listings.forListing(id))?.listFrom(0).map(({ name }) => name.toString()),
    takeCalls: () => {
      const names = spy.mock.calls.map(([, { name }]) => name);
      spy.mockClear();
      return names;
    },
  };
}

scene(
  'listings cost one renewal for each server, however long ago they came',
  SINGLE,
  async (stage) => {
    const { mkdir, listings, takeCalls } = await cast(stage);
    const ids = [await mkdir('/top')];
    for (let number = 0; number < 40; number++) ids.push(await mkdir(`/top/${number}`));
    const walk = async () => {
      for (const id of ids) expect(await listings.forAttributes(id)).toBeDefined();
    };
    await walk();
    expect(takeCalls().filter((name) => name === 'readDirectories').length).toBeLessThan(12);
    await stage.cluster.scheduler.sleep(120_000);
    await walk();
    expect(takeCalls()).toEqual(['renewLeases', 'renewLeases']);
  },
);

scene(
  'a lapsed holder delays no writer, and is not renewed past the change',
  SINGLE,
  async (stage) => {
    const { scheduler, network } = stage.cluster;
    const { client, mkdir, names } = await cast(stage);
    const id = await mkdir('/top');
    expect(await names(id)).toEqual([]);
    await scheduler.sleep(3000);
    scheduler.after(3000, network.obstruct({ applies: (_, to) => to === 'walker' }));
    const startedAtMs = scheduler.nowMs;
    await client.writeFile('/top/new', '');
    expect(scheduler.nowMs - startedAtMs).toBeLessThan(200);
    expect(await names(id)).toEqual(['new']);
  },
);

scene('a listing does not outlast a restart of its server', SINGLE, async (stage) => {
  const { client, mkdir, names } = await cast(stage);
  const id = await mkdir('/top');
  expect(await names(id)).toEqual([]);
  stage.podOf(stage.slot('mds', 0).primary).crash()();
  await client.writeFile('/top/new', '');
  expect(await names(id)).toEqual(['new']);
});

scene('a repair ends the lasting leases of its slot', SINGLE, async (stage) => {
  const { mkdir, names, takeCalls } = await cast(stage);
  const id = await mkdir('/top');
  await names(id);
  const { server } = stage.podOf(stage.slot('mds', 0).primary);
  for (const primary of server?.replica.slots.serving() ?? []) primary.repairs++;
  await stage.cluster.scheduler.sleep(2000);
  takeCalls();
  await names(id);
  expect(takeCalls()).toContain('readShards');
});

scene(
  'a mount takes a directory that was listed, and a walk leaves it there',
  SINGLE,
  async (stage) => {
    const { scheduler } = stage.cluster;
    const { writer, mkdir, listings, names } = await cast(stage);
    const id = await mkdir('/top');
    await names(id);
    await scheduler.sleep(4000);
    await names(id);
    const delegate = new Delegate(writer);
    await delegate.create('/top', 'new');
    expect(listings.peek(id)).toBeUndefined();
    for (let count = 0; count < 8; count++) {
      await delegate.create('/top', `more${count}`);
      await scheduler.sleep(500);
      expect(await names(id)).toBeUndefined();
      expect(delegate.delegations.usable?.tree.has(id)).toBe(true);
    }
    await delegate.delegations.giveAllBack();
    await scheduler.sleep(3000);
    expect(await names(id)).toHaveLength(9);
  },
);

scene('a confined key is given no directory from outside its root', SINGLE, async (stage) => {
  const { mkdir } = await cast(stage);
  const [root, inside, outside] = [
    await mkdir('/root'),
    await mkdir('/root/inside'),
    await mkdir('/outside'),
  ];
  const args = { ids: [0, outside, root], limit: 10 };
  const confined = await stage.cluster.connectWith({ root });
  expect((await confined.call(readDirectories, args)).map(({ value }) => value.id)).toEqual([
    root,
    inside,
  ]);
  const tied = await stage.cluster.connectWith({ user: { uid: 1, gid: 1 } });
  await expect(tied.call(readDirectories, args)).rejects.toMatchObject({ code: 'EPERM' });
});

scene(
  "a directory that is moved out of a confined key's root is no longer listed",
  SINGLE,
  async (stage) => {
    const { client, mkdir } = await cast(stage);
    const [root, deep] = [await mkdir('/root'), await mkdir('/root/upper/deep')];
    const listings = listingsOf(await stage.cluster.connectWith({ root }));
    expect(await listings.forListing(deep)).toBeDefined();
    await client.rename('/root/upper', '/elsewhere');
    expect(await listings.forListing(deep)).toBeUndefined();
  },
);

scene('a slot that is not served holds up no renewal of the others', SINGLE, async (stage) => {
  const { scheduler } = stage.cluster;
  const { mkdir, names } = await cast(stage);
  const ids = [];
  for (let number = 0; number < 8; number++) ids.push(await mkdir(`/top${number}`));
  for (const id of ids) await names(id);
  await scheduler.sleep(3000);
  const { slots } = stage.podOf(stage.slot('mds', 0).primary).server.replica;
  const down = slotOfDirectory(ids[0], SINGLE.spec.slots.mds);
  const primaryOf = slots.primaryOf.bind(slots);
  const spy = vi.spyOn(slots, 'primaryOf').mockImplementation((slot) => {
    if (slot === down) throw new DirPathError('EAGAIN');
    return primaryOf(slot);
  });
  scheduler.after(5000, () => spy.mockRestore());
  const waiting = names(ids[0]);
  const startedAtMs = scheduler.nowMs;
  const other = ids.find((id) => slotOfDirectory(id, SINGLE.spec.slots.mds) !== down);
  expect(await names(other)).toEqual([]);
  expect(scheduler.nowMs - startedAtMs).toBeLessThan(500);
  expect(await waiting).toEqual([]);
});

scene(
  'a small directory is leased again soon after a change, and a large one later',
  SINGLE,
  async (stage) => {
    const { scheduler } = stage.cluster;
    const { client, mkdir, names } = await cast(stage);
    const [small, large] = [await mkdir('/small'), await mkdir('/large')];
    await client.writeFiles(
      Array.from({ length: 600 }, (_, at) => ({ path: `/large/${at}`, content: '' })),
    );
    const counts = async () => [(await names(small))?.length, (await names(large))?.length];
    expect(await counts()).toEqual([0, 600]);
    for (const path of ['/small', '/large']) await client.writeFile(`${path}/new`, '');
    expect(await counts()).toEqual([undefined, undefined]);
    await scheduler.sleep(500);
    expect(await counts()).toEqual([1, undefined]);
    await scheduler.sleep(2000);
    expect(await counts()).toEqual([1, 601]);
  },
);
