import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { until } from '../failure/rig.ts';
import { python, Stage, waitsOnMount } from './mounts.ts';

const stage = new Stage();

const TRY_WRITE = 'fcntl.LOCK_EX | fcntl.LOCK_NB';
const TRY_READ = 'fcntl.LOCK_SH | fcntl.LOCK_NB';
const FREEZING = { NODE_OPTIONS: `--import ${new URL('freeze-at-commit.ts', import.meta.url)}` };

async function opener(directory: string) {
  const program = python(directory);
  await program.run(`f = os.open('f', os.O_CREAT | os.O_RDWR)`);
  return program;
}

async function twoOpeners(where: string) {
  const { a, b } = await stage.directory();
  return [await opener(a), await opener(where === 'one mount' ? a : b)] as const;
}

const PLACES = ['one mount', 'two mounts'];

test.for(PLACES)(
  'flock is shared or exclusive, and lasts until the last close, on %s',
  async (where) => {
    const [first, second] = await twoOpeners(where);
    await first.run('fcntl.flock(f, fcntl.LOCK_SH); copy = os.dup(f)');
    expect(await second.try(`fcntl.flock(f, ${TRY_WRITE})`)).toBe('EAGAIN');
    await second.run(
      `fcntl.flock(f, ${TRY_READ}); fcntl.flock(f, fcntl.LOCK_UN); fcntl.lockf(f, ${TRY_WRITE})`,
    );
    await first.run(`fcntl.flock(f, ${TRY_WRITE}); os.close(f)`);
    expect(await second.try(`fcntl.flock(f, ${TRY_READ})`)).toBe('EAGAIN');
    const waiting = second.run('fcntl.flock(f, fcntl.LOCK_EX)');
    await first.run('os.close(copy)');
    await waiting;
  },
);

test.for(PLACES)(
  'fcntl locks cover ranges, and end with any close by their process, on %s',
  async (where) => {
    const [first, second] = await twoOpeners(where);
    await first.run('fcntl.lockf(f, fcntl.LOCK_EX, 0, 10); fcntl.lockf(f, fcntl.LOCK_UN, 10, 20)');
    const tryByte = (at: number) => second.try(`fcntl.lockf(f, ${TRY_READ}, 1, ${at})`);
    const outcomes = [];
    for (const at of [9, 10, 19, 20, 29, 30, 2 ** 62]) outcomes.push(await tryByte(at));
    expect(outcomes).toEqual([null, 'EAGAIN', 'EAGAIN', null, null, 'EAGAIN', 'EAGAIN']);
    const holder = (at: number) =>
      second.run(
        `struct.unpack('hhqqi4x', fcntl.fcntl(f, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, ${at}, 1, 0)))`,
      );
    const pid = where === 'one mount' ? await first.run('os.getpid()') : 0;
    expect([await holder(15), await holder(99)]).toEqual([
      [1, 0, 10, 10, pid],
      [1, 0, 30, 0, pid],
    ]);
    await first.run(`os.close(os.open('f', os.O_RDONLY))`);
    expect(await tryByte(10)).toBe(null);
  },
);

test('a lock of an open file description outlasts other closes, and ends with its own', async () => {
  const [first, second] = await twoOpeners('two mounts');
  await first.run(
    `fcntl.fcntl(f, fcntl.F_OFD_SETLK, struct.pack('hhqqi4x', fcntl.F_WRLCK, 0, 0, 0, 0))`,
  );
  await first.run('os.close(os.dup(f))');
  expect(await second.try(`fcntl.lockf(f, ${TRY_READ})`)).toBe('EAGAIN');
  await first.run('os.close(f)');
  await second.run('fcntl.lockf(f, fcntl.LOCK_EX)');
});

test('two holders of a shared flock can both wait to have it alone', async () => {
  const programs = await twoOpeners('two mounts');
  for (const program of programs) await program.run('fcntl.flock(f, fcntl.LOCK_SH)');
  const upgrades = programs.map((program) =>
    program.try('fcntl.flock(f, fcntl.LOCK_EX); fcntl.flock(f, fcntl.LOCK_UN)'),
  );
  expect(await Promise.all(upgrades)).toEqual([null, null]);
});

test('a signal ends the wait for a lock, and a killed waiter or holder keeps none', async () => {
  const { a, b } = await stage.directory();
  const [holder, waiter, last] = [await opener(a), await opener(b), await opener(a)];
  await holder.run('fcntl.lockf(f, fcntl.LOCK_EX)');
  const interrupted = await waiter.try(`
    signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
    checked(libc.lockf(f, 1, ctypes.c_long(0)))`);
  expect(interrupted).toBe('EINTR');
  waiter.try('signal.alarm(0); fcntl.lockf(f, fcntl.LOCK_EX)').catch(() => {});
  await waitsOnMount(waiter);
  await waiter.kill();
  await holder.kill();
  expect(await last.try(`fcntl.lockf(f, ${TRY_WRITE})`)).toBe(null);
});

test.for(['flock', 'lockf'])(
  '%s guards a counter that two mounts keep open, with no fsync',
  async (lock) => {
    const programs = await twoOpeners('two mounts');
    const step = `fcntl.${lock}(f, fcntl.LOCK_EX); os.pwrite(f, b'%d' % (int(os.pread(f, 9, 0) or 0) + 1), 0); fcntl.${lock}(f, fcntl.LOCK_UN)`;
    await Promise.all(programs.map((program) => program.run(`for _ in range(50): ${step}`)));
    expect(await programs[0].run(`read('f')`)).toBe('100');
  },
);

test.for(['killed', 'frozen'])(
  'a %s mount loses its lock and its uncommitted chunks',
  async (fate) => {
    const chunks = async () => (await stage.rig.members('osd'))[0]?.entries;
    const { b, path } = await stage.directory();
    const doomed = await stage.mount({ env: FREEZING });
    const [holder, heir] = [await opener(doomed.path(path)), await opener(b)];
    await holder.run(`fcntl.flock(f, fcntl.LOCK_EX); os.write(f, b'x' * 5000000)`);
    expect(await heir.try(`fcntl.flock(f, ${TRY_WRITE})`)).toBe('EAGAIN');
    const syncing = holder.try('os.fsync(f)');
    await until('it has frozen', () => doomed.log.includes('freezing'));
    expect(await chunks()).toBe(2);
    if (fate === 'killed') doomed.process.kill('SIGKILL');

    await heir.run(`fcntl.flock(f, fcntl.LOCK_EX); os.write(f, b'heir'); os.fsync(f)`);
    await expect.poll(chunks).toBe(0);
    doomed.process.kill('SIGCONT');
    expect(await syncing).toBe(fate === 'killed' ? 'ECONNABORTED' : 'EIO');
    expect(await fs.readFile(join(b, 'f'), 'latin1')).toBe('heir');
    if (fate === 'killed') return;

    expect(doomed.log).toContain('the locks on the file were lost');
    // Another program on that mount tries the lock and gives up, which must not let the first write
    // again.
    const bystander = await opener(doomed.path(path));
    expect(await bystander.try(`fcntl.flock(f, ${TRY_READ})`)).toBe('EIO');
    await bystander.run('fcntl.flock(f, fcntl.LOCK_UN); os.close(f)');
    expect(await holder.try(`os.pwrite(f, b'late', 0); os.fsync(f)`)).toBe('EIO');
    await heir.run('fcntl.flock(f, fcntl.LOCK_UN)');
    await holder.run(
      `fcntl.flock(f, fcntl.LOCK_UN); fcntl.flock(f, fcntl.LOCK_EX); os.pwrite(f, b'next', 0); os.close(f)`,
    );
    expect(await fs.readFile(join(b, 'f'), 'latin1')).toBe('next');
  },
);
