import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { slotOfDirectory } from '../../core/filesystem/placement.ts';
import { BareCluster, SLOTS, type User } from './bare-cluster.ts';

let bare: BareCluster;
let writer: User['fs'];

beforeAll(async () => {
  bare = await BareCluster.start();
  writer = (await bare.user('fresh')).fs;
});
afterEach(() =>
  bare.change('mds', (table) => Object.assign(table, { readers: [], readerStalenessMs: 0 })),
);
afterAll(() => bare?.remove());

const requests = () =>
  ['resolve', 'lookup', 'open', 'readLayout', 'statDirectory'].reduce(
    (sum, name) => sum + bare.count(name),
    0,
  );

/** Repeats a read until the cache answers it alone. */
async function cache(read: () => Promise<unknown>) {
  const callsFor = async () => {
    const before = requests();
    await read().catch(() => {});
    return requests() - before;
  };
  await expect.poll(callsFor, { interval: 10 }).toBe(0);
}

const outcome = (read: Promise<unknown>) => read.then(String, (error) => error.code);

describe.each([
  ['the primary', false],
  ['readers', true],
])('what a client has cached from %s', (_, withReaders) => {
  let base: string;
  let made = 0;

  async function prepare() {
    base = `/${withReaders}-${made++}`;
    await writer.mkdir(`${base}/in`, { recursive: true });
    await writer.writeFile(`${base}/in/file`, 'old');
    const { id } = await writer.stat(`${base}/in`);
    const { members, slots } = bare.tables.mds;
    const others = members
      .map((member) => member.id)
      .filter((member) => member !== slots[slotOfDirectory(id, SLOTS)].primary);
    if (withReaders)
      await bare.change('mds', (table) => (table.readers = [{ directory: id, members: others }]));
    return (await bare.user()).fs.asUser({ uid: 7, gid: 7 });
  }

  test.each([
    ['a write', 'file', () => writer.writeFile(`${base}/in/file`, 'new'), 'new'],
    ['an unlink', 'file', () => writer.unlink(`${base}/in/file`), 'ENOENT'],
    ['a create', 'absent', () => writer.writeFile(`${base}/in/absent`, 'here'), 'here'],
    ['a mkdir', 'absent', () => writer.mkdir(`${base}/in/absent`), 'EISDIR'],
    ['a rename away', 'file', () => writer.rename(`${base}/in/file`, `${base}/file`), 'ENOENT'],
    ['a chmod', 'file', () => writer.chmod(`${base}/in/file`, 0o600), 'EACCES'],
    ['a chmod of its directory', 'file', () => writer.chmod(`${base}/in`, 0o700), 'EACCES'],
    ['a rename of an ancestor', 'file', () => writer.rename(base, `${base}-moved`), 'ENOENT'],
  ])('is gone when %s returns', async (_, name, change, expected) => {
    const reader = await prepare();
    const read = () => reader.readFile(`${base}/in/${name}`);
    await cache(read);
    await change();
    // Once for each server that could answer.
    for (let turn = 0; turn < 3; turn++) expect(await outcome(read())).toBe(expected);
  });
});

test('a writer gets past a holder that has died', async () => {
  await writer.writeFile('/abandoned', 'old');
  const holder = await bare.user();
  await cache(() => holder.fs.readFile('/abandoned'));
  holder.silence();
  await writer.writeFile('/abandoned', 'new');
  // By then the holder has stopped trusting its copy, and waits for a server instead.
  const read = outcome(holder.fs.readFile('/abandoned'));
  await new Promise(setImmediate);
  holder.cluster.close();
  expect(await read).toBe('ESHUTDOWN');
});

test('leases end when their slot changes hands', async () => {
  await writer.mkdir('/handed');
  await writer.writeFile('/handed/file', 'old');
  const { fs } = await bare.user();
  await cache(() => fs.readFile('/handed/file'));
  await bare.change('mds', ({ slots }) => {
    for (const slot of slots)
      Object.assign(slot, {
        epoch: slot.epoch + 1,
        primary: slot.backups[0],
        backups: [slot.primary],
      });
  });
  await writer.writeFile('/handed/file', 'new');
  expect(String(await fs.readFile('/handed/file'))).toBe('new');
});

test('one pass over files takes no lease, and a second does', async () => {
  await writer.writeFile('/scanned', '');
  const { fs, cluster } = await bare.user('repeated');
  const recalled: string[] = [];
  cluster.cache.onRecall = async ({ topics }) => void recalled.push(...topics);
  await fs.stat('/scanned');
  await writer.chmod('/scanned', 0o600);
  expect(recalled).toEqual([]);
  await cache(() => fs.stat('/scanned'));
  await writer.chmod('/scanned', 0o644);
  await expect.poll(() => recalled).not.toEqual([]);
});

describe('readers', () => {
  async function hot(path: string, readerStalenessMs: number) {
    await writer.mkdir(path);
    await writer.writeFile(`${path}/file`, '0');
    const { id } = await writer.stat(path);
    const { primary } = bare.tables.mds.slots[slotOfDirectory(id, SLOTS)];
    const members = bare.tables.mds.members
      .map((member) => member.id)
      .filter((member) => member !== primary);
    await bare.change('mds', (table) =>
      Object.assign(table, { readers: [{ directory: id, members }], readerStalenessMs }),
    );
    const { fs } = await bare.user('none');
    const passedOn = async () => {
      const before = bare.count('lookup', primary);
      for (let turn = 0; turn < 3; turn++) await fs.stat(`${path}/file`);
      return bare.count('lookup', primary) - before - 1;
    };
    const warm = () => expect.poll(passedOn, { interval: 10 }).toBe(0);
    await warm();
    return { fs, warm };
  }

  test('answer from their own caches, and miss no acknowledged write', async () => {
    const { fs, warm } = await hot('/hot', 0);
    const file = await writer.open('/hot/file', { write: true });
    for (let size = 2; size < 6; size++) {
      await file.append('x');
      for (let turn = 0; turn < 3; turn++) expect((await fs.stat('/hot/file')).size).toBe(size);
      await warm();
    }
  });

  test('that may be stale still never relax permissions, nor hide a client its own write', async () => {
    const { fs, warm } = await hot('/stale', 1000);
    await writer.chmod('/stale/file', 0o600);
    for (let turn = 0; turn < 3; turn++) expect((await fs.stat('/stale/file')).mode).toBe(0o600);
    await warm();
    await fs.truncate('/stale/file', 9);
    for (let turn = 0; turn < 3; turn++) expect((await fs.stat('/stale/file')).size).toBe(9);
  });
});
