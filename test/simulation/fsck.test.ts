import { expect, test } from 'vitest';
import { encode } from '../../core/codec.ts';
import { hashName } from '../../core/filesystem/placement.ts';
import { allocateChunks } from '../../core/protocol/mds-operations.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { setXattr } from '../../core/protocol/xattr-operations.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { homeOf, mdsSlot, Repairer } from '../../node/fsck/repairer.ts';
import { pauseReshards } from '../../node/index/reshard-gate.ts';
import { INDEX, readRow, readRows, type SlotName } from '../../node/inspection/source.ts';
import { entryPrefix } from '../../node/schema/key-parts.ts';
import { prefixRange } from '../../node/schema/keys.ts';
import {
  CHILD_ROW,
  ENTRY_ROW,
  FILE_ROW,
  HEADER_ROW,
  LOCK_ROW,
  PARENT_ROW,
  PLACED_ROW,
  QUOTA_ROW,
  SESSION_RESOURCE_ROW,
  TRASH_ROW,
  VOLUME_ROW,
  XATTR_ROW,
} from '../../node/schema/rows.ts';
import { grantAt, WHOLE_FILE } from './cluster/direct.ts';
import { simulate, throwIfFailed } from './simulate.ts';
import { Stage } from './stage.ts';

// Damage to the rows of shards, volumes and sessions. It runs in virtual time, since leases and the
// trash take seconds.

const SHAPE = {
  spec: { copies: 1, slots: { mds: 4, osd: 1 } },
  replicas: { index: 1, mds: 2, osd: 1 },
};
const NAMES = Array.from({ length: 24 }, (_, at) => `n${at}`).sort();
const MIDDLE = 2 ** 31;
const LATE_NAME = Buffer.from(
  NAMES.find((name) => hashName(Buffer.from(name)) >= MIDDLE) as string,
);
const XATTR = { name: Buffer.from('user.a'), value: Buffer.from('b') };

/**
 * The volume /v, whose lower half of hashes is in slot 0 and its upper in slot 1. /v/n0 has a lock
 * and an upload.
 */
async function furnish(stage: Stage) {
  const { client, cluster } = stage.session;
  await stage.mkdirIn(0, '/v');
  const directory = await grantAt(stage.session, '/v');
  const { id } = directory;
  await cluster.call(setQuota, { directory: id, limitBytes: 1e9 });
  for (const name of NAMES)
    await client.writeFile(`/v/${name}`, name.repeat(name === 'n1' ? 10_000 : 1));
  expect(await stage.resharder.change(id, 0, 'split', 1)).toBe(true);
  const file = await grantAt(stage.session, '/v/n0');
  await cluster.call(setXattr.directory, { node: directory, ...XATTR });
  await cluster.call(setXattr.file, { node: file, ...XATTR });
  await cluster.session.lock(file, WHOLE_FILE);
  const session = await cluster.session.id();
  await cluster.call(allocateChunks, { file, session, count: 1 });

  const repairer = new Repairer(cluster, { uid: 0, gid: 0 });
  const get = async (at: SlotName, key: string) => (await readRow(cluster, at, key)) as Buffer;
  const set = (at: SlotName, key: string, value: Buffer | null, addedEntries = 0) =>
    repairer.repairRows(at, { effects: [[key, value]], addedEntries });
  const sleep = (ms: number) => stage.cluster.scheduler.sleep(ms);
  const problems = async (repair = false) =>
    (await fsck(cluster, { repair })).problems
      .map(({ kind, path }) => (path ? `${kind} ${path}` : kind))
      .sort();

  /** A check finds exactly these; after a repair all is clean, and no name or byte is lost. */
  const expectRepaired = async (...expected: string[]) => {
    expect(await problems()).toEqual(expected.sort());
    await problems(true);
    expect(await fsck(cluster)).toMatchObject({ clean: true, busy: 0 });
    const listed: string[] = [];
    for await (const { name } of client.list('/v')) listed.push(String(name));
    expect(listed.sort()).toEqual(NAMES);
    for (const name of NAMES) expect(String(await client.readFile(`/v/${name}`))).toMatch(name);
  };
  return {
    stage,
    client,
    cluster,
    id,
    file,
    session,
    repairer,
    get,
    set,
    sleep,
    problems,
    expectRepaired,
  };
}

function scene(
  title: string,
  script: (parts: Awaited<ReturnType<typeof furnish>>) => Promise<void>,
): void {
  test(title, async () =>
    throwIfFailed(
      await simulate(1, async (scheduler) =>
        script(await furnish(await Stage.set(scheduler, SHAPE))),
      ),
    ),
  );
}

scene(
  'a file without a name is no fault in the trash or while it is open',
  async ({ client, sleep, problems }) => {
    const handle = await client.open('/v/n1');
    for (const name of ['n1', 'n2']) await client.unlink(`/v/${name}`);
    for (let second = 0; second < 32; second += 2) {
      if (second === 16) await handle.close();
      expect(await problems()).toEqual([]);
      await sleep(2000);
    }
  },
);

scene(
  'one that is neither goes to /lost+found',
  async ({ client, cluster, set, expectRepaired }) => {
    await client.writeFile('/v/gone', 'gone');
    const { id } = await client.stat('/v/gone');
    await client.unlink('/v/gone');
    for (const [key] of await readRows(cluster, homeOf(id), ...TRASH_ROW.range))
      await set(homeOf(id), key, null);
    await expectRepaired('orphan-file');
    expect(String(await client.readFile(`/lost+found/file-${id}`))).toBe('gone');
  },
);

scene(
  'reshards cause no false alarm, whether or not they heed the pause',
  async ({ stage, cluster, id, problems }) => {
    for (const heedsPause of [true, false]) {
      let [changes, checking] = [0, true];
      const resharding = (async () => {
        while (checking) {
          if (!heedsPause) await cluster.call(pauseReshards, { paused: false });
          if (await stage.resharder.change(id, 1, 'move', 1 + (changes % 2) * 2)) changes++;
          else if (await stage.resharder.change(id, 1, 'move', 2)) changes++;
        }
      })();
      while (changes < 60) expect(await problems(true)).toEqual([]);
      checking = false;
      await resharding;
    }
  },
);

scene("a shard's lost header is rebuilt", async ({ id, set, expectRepaired }) => {
  await set(mdsSlot(1), HEADER_ROW.key(id, MIDDLE), null);
  await expectRepaired('missing-header /v');
});

scene("a shard's range follows the index", async ({ id, get, set, expectRepaired }) => {
  const key = HEADER_ROW.key(id, 0);
  await set(
    mdsSlot(0),
    key,
    HEADER_ROW.encode({ ...HEADER_ROW.decode(await get(mdsSlot(0), key)), end: 2 ** 32 }),
  );
  await expectRepaired('wrong-header /v');
});

scene(
  'counts are checked per shard, also within one slot',
  async ({ stage, id, get, set, expectRepaired }) => {
    await stage.resharder.change(id, 1, 'move', 0);
    await expectRepaired();
    for (const [start, by] of [
      [0, 1],
      [MIDDLE, -1],
    ] as const) {
      const header = HEADER_ROW.decode(await get(mdsSlot(0), HEADER_ROW.key(id, start)));
      await set(
        mdsSlot(0),
        HEADER_ROW.key(id, start),
        HEADER_ROW.encode({ ...header, entries: header.entries + by }),
      );
    }
    await expectRepaired('wrong-header /v', 'wrong-header /v');
  },
);

scene('a shard in another slot than the index says is brought back', async (parts) => {
  const { id, cluster, set, expectRepaired } = parts;
  for (const [key, value] of await readRows(cluster, mdsSlot(1), ...prefixRange(entryPrefix(id)))) {
    await set(mdsSlot(1), key, null, -1);
    await set(mdsSlot(2), key, value, 1);
  }
  await set(
    mdsSlot(2),
    HEADER_ROW.key(id, MIDDLE),
    await parts.get(mdsSlot(1), HEADER_ROW.key(id, MIDDLE)),
  );
  await set(mdsSlot(1), HEADER_ROW.key(id, MIDDLE), null);
  await expectRepaired('missing-header /v', 'stray-shard /v', 'misplaced-entries /v');
});

scene(
  'an entry that a split left behind is removed',
  async ({ id, client, get, set, expectRepaired }) => {
    const key = ENTRY_ROW.key(id, LATE_NAME);
    await set(mdsSlot(0), key, await get(mdsSlot(1), key), 1);
    await expectRepaired('misplaced-entries /v', `wrong-link-count /v/${LATE_NAME}`);
    expect((await client.stat(`/v/${LATE_NAME}`)).nlink).toBe(1);
  },
);

scene(
  'an entry is not removed as a stray from a slot that answers for it',
  async ({ id, repairer }) => {
    const stray = { directory: id, name: LATE_NAME };
    expect([
      await repairer.repairRows(mdsSlot(0), { stray }),
      await repairer.repairRows(mdsSlot(1), { stray }),
    ]).toEqual([true, false]);
  },
);

scene(
  'a split volume that the index has lost returns whole',
  async ({ id, get, set, expectRepaired }) => {
    const key = CHILD_ROW.key(0, Buffer.from('v'));
    const { shards, volume, hasXattrs } = CHILD_ROW.decode(await get(INDEX, key));
    await set(INDEX, key, null, -1);
    await set(INDEX, PARENT_ROW.key(id), null);
    await expectRepaired('orphan-directory /v');
    expect(CHILD_ROW.decode(await get(INDEX, key))).toMatchObject({ shards, volume, hasXattrs });
  },
);

scene("the index's marks follow a directory's row", async ({ id, set, expectRepaired }) => {
  for (const key of [PLACED_ROW.key(id), QUOTA_ROW.key(id), XATTR_ROW.key(id)]) {
    await set(INDEX, key, null);
    await expectRepaired('wrong-index /v');
  }
  await set(INDEX, PLACED_ROW.key(999), encode(null));
  await expectRepaired('wrong-index');
});

scene("a file's record follows its rows", async ({ file, get, set, expectRepaired }) => {
  const [at, key] = [homeOf(file.id), FILE_ROW.key(file.id)];
  const sound = FILE_ROW.decode(await get(at, key));
  for (const change of [{ extentBytes: 5 }, { hasXattrs: false }, { chargedBytes: 7 }]) {
    await set(at, key, FILE_ROW.encode({ ...sound, ...change }));
    await expectRepaired(
      'wrong-layout /v/n0',
      ...('chargedBytes' in change ? ['wrong-usage'] : []),
    );
  }
  await set(at, key, null);
  await expectRepaired('missing-attributes /v/n0', 'wrong-usage');
  const { extentBytes, hasXattrs, chargedBytes, volume } = sound;
  expect(FILE_ROW.decode(await get(at, key))).toMatchObject({
    extentBytes,
    hasXattrs,
    chargedBytes,
    volume,
  });
});

scene("a volume's counters are set right", async ({ id, get, set, expectRepaired }) => {
  const key = VOLUME_ROW.key(id);
  const sound = await get(mdsSlot(0), key);
  await set(mdsSlot(0), key, null);
  await set(mdsSlot(3), key, sound);
  await expectRepaired('wrong-usage', 'wrong-usage');
  expect([await get(mdsSlot(0), key), await get(mdsSlot(3), key)]).toEqual([sound, null]);
});

scene('a lock that the end of its session missed is freed', async (parts) => {
  const { file, session, cluster, get, set, sleep, expectRepaired } = parts;
  const at = homeOf(file.id);
  await set(at, SESSION_RESOURCE_ROW.key(session, 'lock', file.id), null);
  await cluster.session.end();
  await sleep(SESSION_LEASE_MS);
  expect(await get(at, LOCK_ROW.key(file.id))).not.toBeNull();
  await parts.problems(true);
  await sleep(2000);
  expect(await get(at, LOCK_ROW.key(file.id))).toBeNull();
  await expectRepaired();
});

scene("a session's resources follow its uploads, locks and open files", async (parts) => {
  const { file, session, cluster, set, expectRepaired } = parts;
  const at = homeOf(file.id);
  const resources = () => readRows(cluster, at, ...SESSION_RESOURCE_ROW.range);
  const sound = await resources();
  for (const [key] of sound) await set(at, key, null);
  await set(at, SESSION_RESOURCE_ROW.key(session, 'open', file.id), encode(null));
  await expectRepaired('wrong-holding', 'wrong-holding', 'wrong-holding');
  expect(await resources()).toEqual(sound);
});
