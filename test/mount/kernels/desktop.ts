import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import type { Stage } from '../mounts.ts';
import { shell } from '../programs.ts';

export const USER = 61_234;

/** See desktop.sh. Its mounts end with the test. */
export async function desktop(stage: Stage) {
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
