import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { openCluster } from '../../client/library/connect.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { INLINE_ROW } from '../../node/schema/rows.ts';
import { flipRow, flushed } from './damage.ts';
import { contentOf, Load } from './load.ts';
import { FEW_SLOTS, Rig, until } from './rig.ts';

let rig: Rig;

const waitsFor = (pattern: RegExp) =>
  until(`status says ${pattern}`, async () =>
    (await rig.status()).problems.some((problem) => pattern.test(problem)),
  );

describe('with 2 copies on 4 MDS', () => {
  beforeAll(async () => {
    rig = await Rig.start({ mds: 4, cluster: FEW_SLOTS });
  });
  afterAll(() => rig?.remove());

  test('destroying both copies of a slot, with repair between, loses nothing', async () => {
    const load = new Load(rig.client, '/destroyed');
    await load.advance(10);
    const before = await rig.members('mds');
    for (const name of await rig.copiesOf('mds', 0)) {
      await rig.destroy(name);
      await rig.healed();
      await load.advance();
    }
    await load.stop();
    const survivors = (await rig.members('mds')).filter(({ id }) =>
      before.some((member) => member.id === id),
    );
    expect([survivors.length, load.errors, await load.losses()]).toEqual([2, [], []]);
    expect((await fsck(rig.cluster)).problems).toEqual([]);
  });

  test('a slot with no in-sync copy alive waits for the last one, and status names it', async () => {
    await rig.healed();
    const file = await rig.client.open('/awaited', { write: true, create: true });
    const slot = homeSlotOf((await file.stat()).id);
    const [first, last] = await rig.copiesOf('mds', slot);
    const lastPid = await rig.pidOf(last);
    await rig.paused([await rig.pidOf(first)], async () => {
      await file.write(0, 'only on the last');
      process.kill(lastPid, 'SIGSTOP');
    });
    // The first is back by now, with a copy that lacks the write.
    let text: string | undefined;
    const reading = rig.client.readFile('/awaited').then((bytes) => (text = String(bytes)));
    await rig.paused([lastPid], async () => {
      await waitsFor(new RegExp(`no live in-sync copy; bring back ${last}$`));
      const impatient = await openCluster(rig.local.connectionFile, 2000);
      expect(await fsck(impatient)).toMatchObject({
        clean: false,
        problems: [{ kind: 'unreadable-slot' }],
      });
      impatient.close();
      expect([text, await rig.copiesOf('mds', slot)]).toEqual([undefined, [last]]);
    });
    expect(await reading).toBe('only on the last');
    await rig.healed();
  });
});

describe('after an accepted loss, a repair says what was lost and keeps the rest', () => {
  beforeAll(async () => {
    rig = await Rig.start({ mds: 2, cluster: { ...FEW_SLOTS, copies: 1 } });
  });
  afterAll(() => rig?.remove());

  /** Files of two sizes in nested directories, some of them moved there from another. */
  async function populate(root: string) {
    const files = new Map<string, Buffer>();
    await forEachParallel(Array(24).keys(), 4, async (n) => {
      const [path, content] = [
        `${root}/${n % 3}/${n}/f`,
        contentOf(`${root} ${n}`, n % 2 ? 100 : 30_000),
      ];
      await rig.client.mkdir(path.slice(0, -2), { recursive: true });
      const born = n % 4 < 2 ? path : `${root}/${n % 3}/new${n}`;
      await rig.client.writeFile(born, content);
      await rig.client.rename(born, path);
      files.set(path, content);
    });
    return files;
  }

  async function acceptAndRepair(name: string) {
    await until(
      'the loss is accepted',
      async () => (await rig.local.attempt('accept-loss', name)).code === 0,
    );
    await rig.healed();
    const { clean, problems } = await fsck(rig.cluster, { repair: true });
    expect([clean, (await fsck(rig.cluster)).problems]).toEqual([true, []]);
    return problems;
  }

  async function lose(name: string) {
    await rig.destroy(name);
    await waitsFor(new RegExp(`no live in-sync copy; bring back ${name}$`));
    return acceptAndRepair(name);
  }

  /** Reads every file in the cluster. */
  async function everything(directory = ''): Promise<Map<string, Buffer>> {
    const files = new Map<string, Buffer>();
    for await (const { name, type } of rig.client.list(`${directory}/`)) {
      const path = `${directory}/${name}`;
      if (type === 'directory') for (const file of await everything(path)) files.set(...file);
      else files.set(path, await rig.client.readFile(path));
    }
    return files;
  }

  test('of the index: every file is back at its path', async () => {
    const files = await populate('/index');
    expect((await lose('demo-index-0')).map(({ path }) => path)).toContain('/index/0/3');
    expect(await everything()).toEqual(files);
  });

  test('of an OSD: exactly the files with holes are named', async () => {
    const files = await everything();
    const named = (await lose('demo-osd-0')).map(({ kind, path }) => `${kind} ${path}`);
    const changed = [...(await everything())].filter(
      ([path, bytes]) => !bytes.equals(files.get(path)),
    );
    expect(changed.length).toBeGreaterThan(0);
    expect(named.sort()).toEqual(changed.map(([path]) => `missing-chunk ${path}`).sort());
  });

  test('of an MDS: the bytes of every large file are somewhere, and each missing name is accounted for', async () => {
    const files = await populate('/mds');
    const named = (await lose('demo-mds-0')).map(({ path }) => path);
    const left = await everything();
    const gone = [...files].filter(([path, content]) => !left.get(path)?.equals(content));
    expect(gone.length).toBeGreaterThan(0);
    for (const [path, content] of gone) {
      expect(named.includes(path) || named.includes(path.slice(0, -2))).toBe(true);
      if (content.length > 100)
        expect([...left.values()].some((bytes) => bytes.equals(content))).toBe(true);
    }
    await rig.client.rm('/mds', { recursive: true });
  });

  test('of a damaged row in the only copy: its file is named, and its neighbour is whole', async () => {
    for (const name of ['rotten', 'neighbour']) await rig.client.writeFile(`/${name}`, name);
    const { id } = await rig.client.stat('/rotten');
    const [server] = await rig.copiesOf('mds', homeSlotOf(id));
    await flushed(rig, server, '/rotten');
    await flipRow(rig, server, homeSlotOf(id), INLINE_ROW.key(id), 8 + 4 + 2);
    await expect(rig.client.readFile('/rotten')).rejects.toMatchObject({ code: 'EIO' });
    expect(await acceptAndRepair(server)).toContainEqual(
      expect.objectContaining({ path: '/rotten' }),
    );
    expect(String(await rig.client.readFile('/neighbour'))).toBe('neighbour');
  });
});
