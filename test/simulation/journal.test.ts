import { expect, test } from 'vitest';
import { SEND_MS } from '../../client/journal/journal.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { SUPERUSER } from '../../core/filesystem/permissions.ts';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import { Delegate } from '../support/delegate.ts';
import type { Step } from '../support/tree-program.ts';
import { readState } from '../support/tree-program.ts';
import { checkLeftovers } from './checks/leftovers.ts';
import type { Session } from './cluster/cluster.ts';
import { crashAtEveryStep, serverOf, type Victim } from './crash-points.ts';
import { scene } from './scene.ts';
import type { Stage } from './stage.ts';

const SLOTS = 3;
const SHAPE = {
  spec: { copies: 2, slots: { mds: SLOTS, osd: 1 } },
  replicas: { index: 2, mds: 3, osd: 2 },
};
const ROOT = '/tree';

/** Moves a file out of a directory, removes that, and renames a filled directory into its place. */
const REPLACEMENT: Step[] = [
  { kind: 'mkdir', path: '/new', mode: 0o755 },
  { kind: 'create', path: '/new/large', mode: 0o644 },
  { kind: 'append', path: '/new/large', data: Buffer.alloc(INLINE_BYTES + 1, 'x') },
  { kind: 'rename', path: '/old/kept', to: '/new/kept' },
  { kind: 'rmdir', path: '/old' },
  { kind: 'rename', path: '/new', to: '/old' },
];
const namesOf = (state: string) => state.split('\n').map((line) => line.split(' ')[0]);
const BEFORE = ['/old', '/old/kept'];
const AFTER = ['/old', '/old/kept', '/old/large'];

const primaryOf = (tier, slot) => (stage: Stage) =>
  serverOf(stage.podOf(stage.slot(tier, slot).primary));

test.for([
  ['the mount', undefined],
  ['the index', primaryOf('index', 0)],
  ["the old directory's slot", primaryOf('mds', slotOfDirectory(2, SLOTS))],
  ["the new directory's slot", primaryOf('mds', slotOfDirectory(1025, SLOTS))],
] as const)(
  'a batch takes effect wholly or not at all when %s is killed at any step',
  async ([, server]) => {
    let holder: Session;
    let delegate: Delegate;
    let victim: Victim;
    const outcomes = new Set<string>();
    const steps = await crashAtEveryStep({
      shape: SHAPE,
      async prepare({ session, cluster }) {
        await session.client.mkdir(`${ROOT}/old`, { recursive: true });
        await session.client.writeFile(`${ROOT}/old/kept`, 'text');
        holder = await cluster.connect('holder');
        delegate = new Delegate(holder.cluster);
        // The first run of the same steps takes what they need, so that the second is one batch.
        await cluster.scheduler.sleep(2500);
        for (const step of REPLACEMENT.slice(0, 3)) await delegate.perform(ROOT, step);
        await delegate.perform(ROOT, { kind: 'unlink', path: '/new/large' });
        await delegate.perform(ROOT, { kind: 'rmdir', path: '/new' });
        await expect(delegate.perform(ROOT, { kind: 'rmdir', path: '/old' })).rejects.toMatchObject(
          { code: 'ENOTEMPTY' },
        );
        await delegate.delegations.flush();
        const before = cluster.scheduler.nowMs;
        for (const step of REPLACEMENT) await delegate.perform(ROOT, step);
        expect(cluster.scheduler.nowMs).toBe(before);
      },
      victim(stage) {
        victim = server?.(stage) ?? { process: holder.process };
        return victim;
      },
      async act({ session, cluster }) {
        const died = new Promise((resolve) => holder.process.onKill.add(resolve));
        await Promise.race([delegate.delegations.giveAllBack(), died]);
        victim.process.beforeStep = undefined;
        const state = await readState(session.client, ROOT);
        expect(server ? [AFTER] : [BEFORE, AFTER]).toContainEqual(namesOf(state));
        outcomes.add(state);
        await session.client.rm(ROOT, { recursive: true });
        if (!server) await checkLeftovers(cluster, session);
      },
    });
    expect(steps).toBeGreaterThan(5);
    expect(outcomes.size).toBe(server ? 1 : 2);
  },
);

scene('a change is stored within its bound, with no sync', SHAPE, async ({ session, cluster }) => {
  await session.client.mkdir(ROOT);
  const holder = await cluster.connect('holder');
  await new Delegate(holder.cluster).create(ROOT, 'file', 'text');
  await cluster.scheduler.sleep(SEND_MS + 5);
  holder.process.kill();
  expect(String(await session.client.readFile(`${ROOT}/file`))).toBe('text');
  await session.client.rm(ROOT, { recursive: true });
});

scene('a change that goes to the servers stores the journal first', SHAPE, async (stage) => {
  const { session, cluster } = stage;
  await session.client.mkdir(ROOT);
  await session.client.writeFile(`${ROOT}/old`, '');
  const holder = await cluster.connect('holder');
  const delegate = new Delegate(holder.cluster);
  await cluster.scheduler.sleep(2500);
  await delegate.create(ROOT, 'new', 'text');
  await delegate.perform(ROOT, { kind: 'append', path: '/old', data: Buffer.from('later') });
  holder.process.kill();
  const stored = ['new', 'old'].map((name) => session.client.readFile(`${ROOT}/${name}`));
  expect((await Promise.all(stored)).map(String)).toEqual(['text', 'later']);
  await session.client.rm(ROOT, { recursive: true });
});

scene('changes wait at the limit of the backlog, and go on in order', SHAPE, async (stage) => {
  const { session, cluster } = stage;
  await session.client.mkdir(ROOT);
  const holder = await cluster.connect('holder');
  const delegate = new Delegate(holder.cluster);
  const count = 2100;
  for (let number = 0; number < count; number++) await delegate.create(ROOT, `f${number}`);
  await delegate.delegations.flush();
  const resume = stage.podOf(stage.slot('mds', slotOfDirectory(1, SLOTS)).primary).process.pause();
  // Each rename is three of a batch's 1,024 items, and needs nothing from a server.
  let renamed = 0;
  const renaming = (async () => {
    for (; renamed < count; renamed++)
      await delegate.perform(ROOT, { kind: 'rename', path: `/f${renamed}`, to: `/g${renamed}` });
  })();
  await cluster.scheduler.sleep(200);
  expect(renamed).toBeGreaterThan(1300);
  expect(renamed).toBeLessThan(1400);
  resume();
  await renaming;
  const names = (await Array.fromAsync(session.client.list(ROOT))).map(({ name }) => String(name));
  expect([names.length, names.filter((name) => name[0] === 'f'), delegate.lost.size]).toEqual([
    count,
    [],
    0,
  ]);
  await session.client.rm(ROOT, { recursive: true });
});

scene(
  'a directory that two mounts change is not passed back and forth',
  SHAPE,
  async ({ session, cluster }) => {
    await session.client.mkdir(ROOT);
    const mounts = [await cluster.connect('first'), await cluster.connect('second')].map(
      (mount) => new Delegate(mount.cluster),
    );
    const delegations = new Set();
    for (let number = 0; number < 200; number++) {
      const mount = mounts[number % 2];
      await mount.create(ROOT, `f${number}`);
      if (mount.delegations.usable?.tree.shards.size) delegations.add(mount.delegations.usable);
    }
    expect(delegations.size).toBeLessThanOrEqual(2);
    await session.client.rm(ROOT, { recursive: true });
  },
);

scene(
  'a tree that another client has just read is removed under one delegation',
  SHAPE,
  async ({ session, cluster }) => {
    const directories = Array.from({ length: 20 }, (_, number) => `/d${number}`);
    const reader = new DirPathClient((await cluster.connect('reader')).cluster, SUPERUSER, 'eager');
    for (const path of directories) await session.client.mkdir(ROOT + path, { recursive: true });
    await cluster.scheduler.sleep(2500);
    const isThere = (path: string) => reader.stat(ROOT + path).then(Boolean, () => false);
    expect(await Promise.all(directories.map(isThere))).not.toContain(false);
    const delegate = new Delegate((await cluster.connect('holder')).cluster);
    for (const path of directories) await delegate.perform(ROOT, { kind: 'rmdir', path });
    expect(delegate.delegations.usable?.removedDirectories).toBe(directories.length);
    expect(await Promise.all(directories.map(isThere))).not.toContain(true);
    await session.client.rm(ROOT, { recursive: true });
  },
);

scene(
  'new directories spread over the slots, and soon wait for no reservation',
  { ...SHAPE, spec: { copies: 2, slots: { mds: 16, osd: 1 } } },
  async ({ session, cluster }) => {
    await session.client.mkdir(ROOT);
    const delegate = new Delegate((await cluster.connect('holder')).cluster);
    await cluster.scheduler.sleep(2500);
    const waited: number[] = [];
    for (let number = 0; number < 400; number++) {
      const before = cluster.scheduler.nowMs;
      await delegate.perform(ROOT, { kind: 'mkdir', path: `/d${number}`, mode: 0o755 });
      if (cluster.scheduler.nowMs > before) waited.push(number);
      await cluster.scheduler.sleep(1);
    }
    expect(waited.filter((number) => number >= 32)).toEqual([]);
    const shards = [...delegate.delegations.usable.tree.shards.values()].flat();
    expect(new Set(shards.map(({ at }) => at.slot)).size).toBeGreaterThan(4);
    await delegate.delegations.giveAllBack();
    await session.client.rm(ROOT, { recursive: true });
  },
);

scene(
  "a batch's chunks are all stored when their slots have left the server that they were sent to",
  { ...SHAPE, spec: { copies: 2, slots: { mds: SLOTS, osd: 4 } } },
  async ({ session, cluster }) => {
    await session.client.mkdir(ROOT);
    const holder = await cluster.connect('holder');
    const current = holder.cluster.table('osd');
    expect(new Set(current.slots.map(({ primary }) => primary)).size).toBe(2);
    // The journal groups its chunks by a table in which one server still has every slot.
    const outdated = { ...current, slots: current.slots.map(() => current.slots[0]) };
    const tableOf = holder.cluster.table.bind(holder.cluster);
    holder.cluster.table = (role) => (role === 'osd' ? outdated : tableOf(role));
    const delegate = new Delegate(holder.cluster);
    await cluster.scheduler.sleep(2500);
    const contents = Array.from({ length: 16 }, (_, number) => `${number},`.repeat(INLINE_BYTES));
    for (const [number, text] of contents.entries())
      await delegate.create(ROOT, `f${number}`, text);
    await delegate.delegations.giveAllBack();
    for (const [number, text] of contents.entries())
      expect(String(await session.client.readFile(`${ROOT}/f${number}`))).toBe(text);
    await session.client.rm(ROOT, { recursive: true });
  },
);
