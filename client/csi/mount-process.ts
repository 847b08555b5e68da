import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open } from 'node:fs/promises';
import { setTimeout } from 'node:timers/promises';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { moveToNode } from './cgroups.ts';
import { handOverKey } from './mount-key.ts';
import { mountsAt } from './mount-table.ts';
import type { Publication } from './requests.ts';

const START_MS = 60_000;
const POLL_MS = 25;
const MAX_LOG_BYTES = 8192;

export interface Launcher {
  /** The script of the `dirpath` command. */
  entry: string;
  /** The node's cgroup hierarchies. With none, mounts stay in the plugin's cgroups. */
  hierarchies: string[];
}

/** Where the mount that was started on `directory` serves its metrics. */
export const socketOf = (directory: string): string => `${directory}.sock`;

/** Empties the log, and returns the end of what it held. */
export async function drainLog(logFile: string): Promise<string> {
  const log = await open(logFile, 'r+').catch((error) =>
    hasCode(error, 'ENOENT') ? null : Promise.reject(error),
  );
  if (!log) return '';
  try {
    const position = Math.max(0, (await log.stat()).size - MAX_LOG_BYTES);
    const { buffer, bytesRead } = await log.read(
      Buffer.alloc(MAX_LOG_BYTES),
      0,
      MAX_LOG_BYTES,
      position,
    );
    if (bytesRead > 0) await log.truncate();
    return buffer.toString('utf8', 0, bytesRead).trim();
  } finally {
    await log.close();
  }
}

/**
 * Runs `dirpath mount` so that it shares nothing with the plugin that could end it. Resolves with
 * its pid.
 */
export async function startMount(
  { entry, hierarchies }: Launcher,
  { connection, readOnly, options }: Publication,
  directory: string,
  logFile: string,
): Promise<number> {
  const log = await open(logFile, 'a', 0o600);
  try {
    const file = await handOverKey(directory, connection);
    const args = [
      entry,
      '--connect',
      file,
      'mount',
      directory,
      '--allow-other',
      ...(readOnly ? ['--read-only'] : []),
    ];
    args.push('--http', socketOf(directory), ...options.map((option) => `--${option}`));
    const child = spawn(process.execPath, args, {
      cwd: '/',
      detached: true,
      stdio: ['ignore', log.fd, log.fd],
    });
    child.unref();
    await once(child, 'spawn');
    try {
      await moveToNode(child.pid as number, hierarchies);
      const deadline = performance.now() + START_MS;
      while ((await mountsAt(directory)) === 0) {
        if (child.exitCode !== null || child.signalCode !== null) {
          throw new DirPathError(
            'EIO',
            `the mount ended (${child.exitCode ?? child.signalCode}): ${await drainLog(logFile)}`,
          );
        }
        if (performance.now() > deadline)
          throw new DirPathError('ETIMEDOUT', `the mount took more than ${START_MS} ms`);
        await setTimeout(POLL_MS);
      }
    } catch (error) {
      child.kill('SIGKILL');
      throw error;
    }
    return child.pid as number;
  } finally {
    await log.close();
  }
}
