import { execFileSync } from 'node:child_process';
import { open, readFile } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { ENTRY_ROW, INLINE_ROW } from '../../node/schema/rows.ts';
import { metricTotal } from '../server/scrape.ts';
import { findInSegments, flipByte, flipChunk, flipRow, flushed, holdersOfChunk } from './damage.ts';
import { contentOf } from './load.ts';
import { FEW_SLOTS, kill, Rig, until } from './rig.ts';

let rig: Rig;
beforeAll(async () => {
  rig = await Rig.start({ mds: 2, cluster: FEW_SLOTS });
});
beforeEach(() => rig.healed());
afterAll(() => rig?.remove());

const expectClean = async () =>
  expect(await fsck(rig.cluster)).toMatchObject({ problems: [], healedChunks: 0 });

/** With the scrub running every second on all servers of the role. */
async function scrubbing(role: string, work: () => Promise<void>) {
  const restartAll = async (...flags: string[]) => {
    for (const { name } of await rig.members(role)) await rig.restartAsChild(role, name, ...flags);
    await rig.healed();
  };
  await restartAll('--scrub-interval', '1');
  await work();
  await restartAll();
}

describe('a flipped byte in a chunk', () => {
  async function damaged(path: string, ...copies: number[]) {
    const content = contentOf(path, 200_000);
    await rig.client.writeFile(path, content);
    const servers = (await holdersOfChunk(rig, path)).filter((_, copy) => copies.includes(copy));
    for (const server of servers) await flipChunk(rig, server, content);
    const isHealed = async () => (await findInSegments(rig, servers[0], content)) !== undefined;
    return { content, isHealed };
  }

  test('never reaches a reader, and the read heals it', async () => {
    const { content, isHealed } = await damaged('/chunk-read', 0);
    expect(await isHealed()).toBe(false);
    expect(content.equals(await rig.client.readFile('/chunk-read'))).toBe(true);
    expect(await isHealed()).toBe(true);
    expect(await metricTotal(await rig.members('osd'), 'dirpath_checksum_errors_total')).toBe(1);
  });

  test('is healed by the background scrub, on the primary and on the backup', () =>
    scrubbing('osd', async () => {
      for (const copy of [0, 1])
        await until('it is healed', (await damaged(`/chunk-scrub-${copy}`, copy)).isHealed);
      await expectClean();
    }));

  test('on every copy gives EIO, and fsck names the file and leaves it alone', async () => {
    await damaged('/chunk-lost', 0, 1);
    await expect(rig.client.readFile('/chunk-lost')).rejects.toMatchObject({ code: 'EIO' });
    expect(await fsck(rig.cluster, { repair: true })).toMatchObject({
      clean: false,
      problems: [{ kind: 'unreadable-chunk', path: '/chunk-lost', repaired: false }],
    });
    await rig.client.unlink('/chunk-lost');
    await expectClean();
  });
});

describe('a flipped byte in a metadata record', () => {
  /** A small file among others, once its rows are in the database file of that copy. */
  async function written(directory: string, copy: number) {
    await rig.client.mkdir(directory);
    for (const name of ['a', 'b', 'c', 'victim', 'x', 'y'])
      await rig.client.writeFile(`${directory}/${name}`, name);
    const [parent, file] = [
      await rig.client.stat(directory),
      await rig.client.stat(`${directory}/victim`),
    ];
    const slot = homeSlotOf(file.id);
    const server = (await rig.copiesOf('mds', slot))[copy];
    const rows = {
      inline: INLINE_ROW.key(file.id),
      entry: ENTRY_ROW.key(parent.id, Buffer.from('victim')),
    };
    await flushed(rig, server, `${directory}/victim`);
    const { epoch } = (await rig.table('mds')).slots[slot];
    const refilled = async () => {
      await until(
        'the copy is taken out',
        async () => (await rig.table('mds')).slots[slot].epoch > epoch,
      );
      await rig.healed();
    };
    return { server, slot, rows, refilled };
  }

  // Offsets count from the start of the row's key. An entry's key has a tag, an id, a hash and the
  // name.
  const PLACES = {
    value: ['inline', 8 + 4 + 2],
    'key, which stays in order': ['entry', 1 + 7 + 4 + 2],
    'key, which falls out of order': ['entry', 0],
  };

  async function expectWhole(directory: string) {
    expect(String(await rig.client.readFile(`${directory}/victim`))).toBe('victim');
    const names = (await rig.client.listPage(directory)).entries.map(({ name }) => String(name));
    expect(names.sort()).toEqual(['a', 'b', 'c', 'victim', 'victim-later', 'x', 'y']);
  }

  test.each(Object.keys(PLACES))(
    '(%s) on the primary never reaches a reader, and heals',
    async (place) => {
      const [row, offset] = PLACES[place];
      const { server, slot, rows, refilled } = await written(`/read ${place}`, 0);
      await flipRow(rig, server, slot, rows[row], offset);
      await expectWhole(`/read ${place}`);
      await refilled();
      await expectClean();
    },
  );

  test('is healed by the background scrub, on the primary and on the backup', () =>
    scrubbing('mds', async () => {
      const [value, inOrder, outOfOrder] = Object.values(PLACES);
      const cases = [
        [0, value],
        [1, value],
        [1, inOrder],
        [1, outOfOrder],
      ];
      for (const [number, [copy, [row, offset]]] of cases.entries()) {
        const { server, slot, rows, refilled } = await written(`/scrub${number}`, copy);
        await flipRow(rig, server, slot, rows[row], offset);
        await refilled();
        await expectClean();
        await expectWhole(`/scrub${number}`);
      }
    }));

  test('on the backup is found by fsck', async () => {
    const { server, slot, rows, refilled } = await written('/compared', 1);
    await flipRow(rig, server, slot, rows.inline, PLACES.value[1]);
    const { problems } = await fsck(rig.cluster, { repair: true });
    expect(problems).toMatchObject([
      { kind: 'copies-differ', subject: `mds slot ${slot}`, repaired: true },
    ]);
    await refilled();
    await expectClean();
  });
});

describe('the log', () => {
  /**
   * Kills the server just after some writes, and finds the batches that its next start will read.
   */
  async function crashed(name: string, directory: string) {
    for (let attempt = 0; ; attempt++) {
      for (let n = 0; n < 8; n++)
        await rig.client.writeFile(`${directory}/${n}`, `mark ${directory} ${attempt} ${n}`);
      await kill(await rig.pidOf(name));
      const mark = `mark ${directory} ${attempt} 2`;
      const logs = await Promise.all(
        ['log.0', 'log.1'].map((log) => readFile(rig.dataOf(name, log))),
      );
      const which = logs.findIndex((bytes) => bytes.includes(mark));
      const log = logs[which];
      const generation = log.readUInt32BE(0);
      let [end, sealed] = [0, false];
      for (
        ;
        log.readUInt32BE(end) === generation;
        end += 16 + (log.readUInt32BE(end + 4) % 2 ** 31)
      )
        sealed = log.readUInt32BE(end + 4) >= 2 ** 31;
      if (!sealed)
        return {
          file: rig.dataOf(name, `log.${which}`),
          generation,
          end,
          middle: log.indexOf(mark),
          attempt,
        };
      // A flush came in between.
      await rig.respawn('mds', name);
    }
  }

  test('with a torn tail is read up to the tear', async () => {
    await rig.client.mkdir('/torn');
    await rig.withoutOperator(async () => {
      const { file, generation, end, attempt } = await crashed('demo-mds-0', '/torn');
      const { member } = JSON.parse(
        await readFile(rig.dataOf('demo-mds-0', 'member.json'), 'utf8'),
      );
      const torn = Buffer.concat([Buffer.alloc(16), contentOf('half a batch', 500)]);
      for (const [word, value] of [generation, 1000, 12345].entries())
        torn.writeUInt32BE(value, 4 * word);
      torn.writeUInt32BE(crc32(torn.subarray(0, 12), crc32(member)), 12);
      const handle = await open(file, 'r+');
      await handle.write(torn, 0, torn.length, end);
      await handle.close();
      expect((await rig.respawn('mds', 'demo-mds-0')).process.exitCode).toBe(null);
      expect(String(await rig.client.readFile('/torn/7'))).toBe(`mark /torn ${attempt} 7`);
      await expectClean();
    });
  });

  test('with damage in the middle stops its server from starting, and the other copy has everything', async () => {
    await rig.client.mkdir('/middle');
    const attempt = await rig.withoutOperator(async () => {
      const { file, middle, attempt } = await crashed('demo-mds-0', '/middle');
      await flipByte(file, middle);
      expect(await (await rig.respawn('mds', 'demo-mds-0')).ended).toMatchObject({
        code: 1,
        output: expect.stringMatching(/the log is damaged .* empty the data directory/),
      });
      await rig.empty('demo-mds-0');
      return attempt;
    });
    for (let n = 0; n < 8; n++)
      expect(String(await rig.client.readFile(`/middle/${n}`))).toBe(
        `mark /middle ${attempt} ${n}`,
      );
    await rig.healed();
    await expectClean();
  });

  // The log is opened with O_DSYNC, so a failed write is a failed sync.
  test.skipIf(process.platform !== 'linux').each([0, 1])(
    'of copy %i that cannot be written stops the server, and nothing is acknowledged (needs prlimit, so Linux)',
    async (copy) => {
      const file = await rig.client.open(`/unsynced${copy}`, { write: true, create: true });
      const slot = homeSlotOf((await file.stat()).id);
      const name = (await rig.copiesOf('mds', slot))[copy];
      const child = await rig.restartAsChild('mds', name);
      await rig.healed();
      let acknowledged = false;
      const { writing } = await rig.withoutOperator(async () => {
        execFileSync('prlimit', ['--pid', String(child.process.pid), '--fsize=0']);
        const writing = file.append('once').then(() => (acknowledged = true));
        expect(await child.ended).toMatchObject({
          code: 1,
          output: expect.stringMatching(/the disk failed/),
        });
        expect(acknowledged).toBe(false);
        return { writing };
      });
      await writing;
      expect(String(await rig.client.readFile(`/unsynced${copy}`))).toBe('once');
    },
  );
});

test('a nearly full disk refuses writes, allows deletes, shows in status, and recovers', async () => {
  const big = contentOf('full', 100_000);
  // Too small for a disk with room to compact its segment.
  const small = contentOf('deleted', 20_000);
  await rig.client.writeFile('/kept', big);
  await rig.client.writeFile('/deleted', small);
  const servers = await holdersOfChunk(rig, '/deleted');
  const fullOnes = async () =>
    (await rig.status()).problems.filter((problem) => / is full: /.test(problem));

  // The reserve is raised by a rolling restart, so each full server has to be let back into its
  // slots.
  await rig.apply({ pools: { reserveBytes: 2 ** 52 } });
  await until('all four are full, and in their slots', async () => {
    const { problems, moves } = await rig.status();
    return moves === 0 && problems.length === 4 && (await fullOnes()).length === 4;
  });
  await expect(rig.client.writeFile('/refused', 'x')).rejects.toMatchObject({ code: 'ENOSPC' });
  const kept = await rig.client.open('/kept', { write: true });
  await expect(kept.append(big)).rejects.toMatchObject({ code: 'ENOSPC' });
  expect(big.equals(await rig.client.readFile('/kept'))).toBe(true);
  for (const server of servers) expect(await findInSegments(rig, server, small)).toBeDefined();
  await rig.client.unlink('/deleted');
  for (const server of servers)
    await until('its space is free', async () => !(await findInSegments(rig, server, small)));
  expect(big.equals(await rig.client.readFile('/kept'))).toBe(true);

  await rig.apply({});
  await rig.healed();
  await kept.append(big);
  await expectClean();
});
