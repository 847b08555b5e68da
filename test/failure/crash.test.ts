import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { openCluster } from '../../client/library/connect.ts';
import { ROLES } from '../../core/cluster/table.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { resolve } from '../../core/protocol/index-operations.ts';
import { lookup, readLayout, writeInline } from '../../core/protocol/mds-operations.ts';
import { enveloped, type Operation } from '../../core/protocol/operation.ts';
import { fsck } from '../../node/fsck/fsck.ts';
import { metricTotal } from '../server/scrape.ts';
import { contentOf, Load } from './load.ts';
import { FEW_SLOTS, kill, Rig, until } from './rig.ts';

let rig: Rig;
beforeAll(async () => {
  rig = await Rig.start({ cluster: FEW_SLOTS });
});
afterAll(() => rig?.remove());

async function underLoad(name: string, harm: (load: Load) => Promise<void>) {
  await rig.healed();
  const load = new Load(rig.client, `/${name}`);
  try {
    await load.advance();
    await harm(load);
    await load.advance();
  } finally {
    await load.stop();
  }
  expect(load.errors).toEqual([]);
  expect(await load.losses()).toEqual([]);
  expect((await fsck(rig.cluster)).problems).toEqual([]);
}

test('kill -9 of every process under load loses no acknowledged write, and fsck is clean', async () => {
  const client = await rig.local.connect();
  const load = new Load(client, '/all', 16);
  await load.advance();
  await kill(await rig.local.operatorPid(), ...(await rig.members()).map(({ pid }) => pid));
  await client.close();
  await load.stop();
  expect(load.errors.map((error) => error.split(':')[0])).toEqual(Array(16).fill('ESHUTDOWN'));

  await rig.local.run('up', '--detach');
  expect(await rig.local.run('fsck')).toMatch(/Clean\.\n$/);
  expect(await load.losses(await rig.local.connect())).toEqual([]);
});

describe.each(ROLES)('clients see no error when a primary %s server', (role) => {
  test('is killed', () =>
    underLoad(`killed-${role}`, async () => {
      await kill(await rig.pidOf((await rig.copiesOf(role, 0))[0]));
    }));

  test('is paused, and wakes after it was replaced', () =>
    underLoad(`paused-${role}`, async (load) => {
      const [name] = await rig.copiesOf(role, 0);
      await rig.paused([await rig.pidOf(name)], async () => {
        await until('it is out', () => rig.isOut(role, name));
        await load.advance();
      });
    }));
});

test('the idle slots of a backup that restarts unnoticed are compared again', async () => {
  await rig.healed();
  await rig.withoutOperator(async () => {
    await kill(await rig.pidOf('demo-osd-1'));
    await rig.respawn('osd', 'demo-osd-1');
    expect((await fsck(rig.cluster)).problems).toEqual([]);
  });
});

test('a deposed primary that wakes serves no stale read and acknowledges no write', async () => {
  await rig.healed();
  await rig.client.writeFile('/fenced', 'old');
  const [caller, name] = [{ uid: 0, gid: 0, groups: [] }, Buffer.from('fenced')];
  const { directory } = await rig.cluster.call(resolve, { caller, from: null, steps: [name] });
  const { id, grant } = await rig.cluster.call(lookup, {
    directory: rig.cluster.locate(directory, name),
    name,
    access: 6,
  });
  const [deposed, successor] = await rig.copiesOf('mds', homeSlotOf(id));
  const { version, members } = await rig.table('mds');
  const member = members.find((candidate) => candidate.name === deposed);

  // A client that keeps to the old table, on a connection that it already has.
  const stale = await openCluster(rig.local.connectionFile);
  const ask = (operation: Operation<unknown, unknown>, args: object) =>
    stale.pool
      .call(member, enveloped(operation), [
        version,
        { file: { id, grant }, ...args },
        ['stale', 1, false, []],
      ])
      .then(
        (result) => `answered ${result.inline ?? result}`,
        (error) => error.code,
      );
  const read = () => ask(readLayout, { offset: 0, length: 3 });
  expect(await read()).toBe('answered old');

  const pid = await rig.pidOf(deposed);
  await rig.paused([pid], async () => {
    await rig.client.writeFile('/fenced', 'new');
    expect((await rig.copiesOf('mds', homeSlotOf(id)))[0]).toBe(successor);
    // With all others paused, nobody can tell it that it was deposed.
    const others = members
      .filter((other) => other !== member)
      .map((other) => rig.pidOf(other.name));
    await rig.paused([await rig.local.operatorPid(), ...(await Promise.all(others))], async () => {
      process.kill(pid, 'SIGCONT');
      await until('it answers', async () => (await read()) !== 'ECONNRESET');
      expect([
        await read(),
        await ask(writeInline, { offset: 0, data: Buffer.from('bad') }),
      ]).toEqual([
        expect.stringMatching(/^(EAGAIN|EREMOTE)$/),
        expect.stringMatching(/^(EAGAIN|EREMOTE)$/),
      ]);
    });
  });
  stale.close();
  await rig.healed();
  expect(String(await rig.client.readFile('/fenced'))).toBe('new');
});

test('reads and writes go on while the operator is stopped, for longer than any lease', () =>
  underLoad('unattended', (load) =>
    rig.withoutOperator(async () => {
      for (const end = performance.now() + 5000; performance.now() < end; ) await load.advance(1);
      await load.advance();
    }),
  ));

test.each([
  ['mds', 16_000],
  ['osd', 64_000],
])('a returning %s is sent what it missed, not everything', async (role, size) => {
  const write = (batch: string, count: number) =>
    forEachParallel(Array(count).keys(), 8, async (n) => {
      await rig.client.mkdir(`/${role}-${batch}-${n}`);
      await rig.client.writeFile(`/${role}-${batch}-${n}/f`, contentOf(`${n}`, size));
    });
  await write('before', 200);
  await rig.healed();
  const members = await rig.members(role);
  const moved = () => metricTotal(members, 'dirpath_moved_bytes_total');
  const [before, held] = [await moved(), await metricTotal([members[0]], 'dirpath_stored_bytes')];
  await rig.paused([members[0].pid], async () => {
    await until('it is out', () => rig.isOut(role, members[0].name));
    await write('meanwhile', 12);
  });
  await rig.healed();
  expect(held).toBeGreaterThan(80 * size);
  expect((await moved()) - before).toBeGreaterThan(size);
  expect((await moved()) - before).toBeLessThan(20 * size);
});

test('on SIGTERM a server hands its slots over first, and exits with 0', () =>
  underLoad('terminated', async () => {
    const [name] = await rig.copiesOf('mds', 0);
    const child = await rig.restartAsChild('mds', name);
    await rig.healed();
    const { id } = (await rig.members()).find((member) => member.name === name);
    expect((await rig.table('mds')).slots.some((slot) => slot.primary === id)).toBe(true);
    child.process.kill('SIGTERM');
    expect((await child.ended).code).toBe(0);
    expect(await rig.isOut('mds', name)).toBe(true);
  }));

test('a rolling restart replaces every server with no client error', () =>
  underLoad('rolled', () => rig.rollingRestart()));

test('fsck raises no false alarm under load, and its repair changes nothing', () =>
  underLoad('checked', async () => {
    const heavy = new Load(rig.client, '/checked-too', 16);
    await heavy.advance(1);
    for (const repair of [false, true, true])
      expect((await fsck(rig.cluster, { repair })).problems).toEqual([]);
    await heavy.stop();
    expect([heavy.errors, await heavy.losses()]).toEqual([[], []]);
  }));
