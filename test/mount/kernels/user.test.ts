import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../failure/rig.ts';
import { needs, Stage } from '../mounts.ts';
import { shell } from '../programs.ts';

const USER = 61_234;
const stage = new Stage();

/** See desktop.sh. Its mounts end with the test. */
async function desktop() {
  const script = join(import.meta.dirname, 'desktop.sh');
  const args = [await stage.scratch(), process.execPath, stage.rig.local.connectionFile];
  const holder = spawn(
    'unshare',
    ['--mount', '--propagation=private', 'bash', script, String(USER), ...args],
    { stdio: ['pipe', 'pipe', 'inherit'] },
  );
  const ended = once(holder, 'close');
  const enter = ['nsenter', '--mount', `--target=${holder.pid}`];
  const mounts = async () =>
    (await readFile(`/proc/${holder.pid}/mounts`, 'utf8')).match(/^dirpath \/mnt\/.*/gm) ?? [];
  onTestFinished(async () => {
    if (holder.exitCode === null && (await mounts()).length > 0)
      await shell('/', '"$@" umount -c -f -l /mnt/home/shared', ...enter);
    holder.stdin.end();
    await ended;
  });
  expect(String(await Promise.race([once(holder.stdout, 'data'), ended]))).toBe('ready\n');
  const commandOf = (script: string, uid: number): string[] => [
    ...enter,
    ...['setpriv', `--reuid=${uid}`, `--regid=${uid}`, '--clear-groups'],
    ...[
      'env',
      '-i',
      '-C',
      '/mnt/home',
      'PATH=/mnt/bin:/usr/bin:/bin',
      'HOME=/mnt/home',
      'TMPDIR=/mnt/home',
    ],
    ...['bash', '--norc', '-euc', script],
  ];
  return {
    mounts,
    run: (script: string, uid = USER) => shell('/', '"$@"', ...commandOf(script, uid)),
  };
}

test('a user mounts through fusermount3, reads, writes and unmounts, by hand or by a signal', async (context) => {
  needs(context, 'fusermount3');
  const { b, path } = await stage.directory();
  await shell(b, 'echo open > open; chmod 644 open; echo secret > secret; chmod 600 secret');
  const { run, mounts } = await desktop();
  const mount = `node /mnt/dirpath/cli/main.ts --connect connection.json mount shared --path ${path}`;

  expect(await run(`${mount} --detach`)).toBe('');
  expect(await mounts()).toEqual([
    expect.stringMatching(`fuse.dirpath rw,nosuid,nodev,.*user_id=${USER},.*default_permissions`),
  ]);
  expect(await run('cd shared; cat open; mkdir d; seq 400000 > d/f; sync d/f')).toBe('open\n');
  expect(await shell(b, 'seq 400000 | cmp - d/f; stat -c %u:%g d d/f')).toBe(
    `${USER}:${USER}\n`.repeat(2),
  );
  await expect(run('cat shared/secret')).rejects.toThrow('Permission denied');
  await expect(run('cat shared/open', USER + 1)).rejects.toThrow('Permission denied');
  await run('fusermount3 -u shared');
  expect(await mounts()).toEqual([]);

  const running = run(`${mount} & echo $! > pid; wait $!`);
  await Promise.race([running, until('it is mounted', async () => (await mounts()).length > 0)]);
  await run(
    'exec 3> shared/last; echo stored >&3; kill $(< pid); tail --pid=$(< pid) -s 0.05 -f /dev/null',
  );
  expect(await running).toBe('');
  expect(await mounts()).toEqual([]);
  expect(await shell(b, 'cat last')).toBe('stored\n');

  await expect(run(`${mount} --allow-other`)).rejects.toThrow(
    /^exit 1: dirpath: .*user_allow_other.*\n$/,
  );
  expect(await run('ls -A')).toBe('connection.json\npid\nshared\n');
});
