import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { kill, until } from '../failure/rig.ts';
import { python, Stage, waitsOnMount } from './mounts.ts';
import { describeTree, makeTree, shell } from './programs.ts';

const stage = new Stage({ mds: 3, osd: 2 });

async function killBusiestMds(): Promise<void> {
  const [victim] = (await stage.rig.members('mds')).sort(
    (first, second) => second.primaries - first.primaries,
  );
  await kill(victim?.pid as number);
}

async function scale(members: number): Promise<void> {
  await stage.rig.local.run('scale', 'mds', `${members}`);
  await until(
    'the pool has its size',
    async () => (await stage.rig.table('mds')).members.length === members,
  );
}

test.for([
  ['an MDS is killed', killBusiestMds],
  ['the pool grows', () => scale(4)],
  ['the pool shrinks', () => scale(2)],
] as const)('tar notices nothing while %s, and a lock outlasts it', async ([, event]) => {
  const [{ a, b }, local] = [await stage.directory(), await stage.scratch()];
  const [holder, rival] = [python(a), python(b)];
  const lock = `f = os.open('lock', os.O_CREAT | os.O_RDWR); fcntl.flock(f, fcntl.LOCK_EX | fcntl.LOCK_NB)`;
  await holder.run(lock);
  await makeTree(local, 60);
  await shell(local, 'tar --format=posix -cf ../tree.tar .');

  // One extraction follows another until the cluster has settled, so tar is at work throughout.
  const copies: string[] = [];
  let settled = false;
  const extract = async () => {
    while (!settled) {
      copies.push(`copy${copies.length}`);
      expect(
        await shell(
          a,
          'mkdir "$1"; tar -C "$1" -xpf "$2/../tree.tar"',
          copies.at(-1) as string,
          local,
        ),
      ).toBe('');
    }
  };
  const disturb = async () => {
    await until(
      'tar has begun',
      async () => (await readdir(join(a, 'copy0')).catch(() => [])).length > 0,
    );
    await event();
    await stage.rig.healed();
  };
  await Promise.all([extract(), disturb().finally(() => (settled = true))]);

  const expected = await describeTree(local);
  for (const copy of copies) expect(await describeTree(join(b, copy))).toBe(expected);
  expect(await rival.try(lock)).toBe('EAGAIN');
  await holder.run(`os.write(f, b'still mine'); os.fsync(f)`);
  expect(stage.a.log + stage.b.log).toBe('');
});

test('the cluster is consistent after all that', async () => {
  expect(await stage.rig.local.attempt('fsck')).toMatchObject({ code: 0 });
});

test('a call that waits on an unreachable cluster ends with its process, or with SIGINT, but not with a timer', async () => {
  // A journal would answer these calls itself.
  const mount = await stage.mount({ flags: ['--no-delegation'] });
  const a = mount.path((await stage.directory()).path);
  const [killed, interrupted, timed] = [python(a), python(a), python(a)];
  for (const [index, program] of [killed, interrupted, timed].entries())
    await program.run(`os.mkdir('d${index}'); os.chdir('d${index}')`);
  await interrupted.run('signal.signal(signal.SIGINT, lambda *_: None); 0');
  await timed.run(
    'signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)',
  );
  const make = `checked(libc.mkdir(b'new', 0o755))`;
  const { outcome } = await stage.whilePaused('mds', async () => {
    const outcomes = { interrupted: interrupted.try(make), timed: timed.try(make) };
    killed.try(make).catch(() => {});
    await Promise.all([killed, interrupted, timed].map(waitsOnMount));
    process.kill(interrupted.pid, 'SIGINT');
    await killed.kill();
    expect(await outcomes.interrupted).toBe('EINTR');
    return { outcome: outcomes.timed };
  });
  expect(await outcome).toBe(0);
});
