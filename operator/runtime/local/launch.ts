import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, rename, stat } from 'node:fs/promises';
import { MiB } from '../../../core/limits.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { inspect, type ProcessId } from './processes.ts';

const MAX_LOG_BYTES = 16 * MiB;
const TAIL_BYTES = 4096;

/**
 * Runs the `dirpath` command in a session of its own, so that it outlives us. Nothing if it ended
 * at once.
 */
export async function launch(
  entry: string,
  args: string[],
  logFile: string,
): Promise<ProcessId | undefined> {
  if (((await unlessMissing(stat(logFile)))?.size ?? 0) > MAX_LOG_BYTES)
    await rename(logFile, `${logFile}.1`);
  const log = await open(logFile, 'a', 0o600);
  try {
    const child = spawn(process.execPath, [entry, ...args], {
      cwd: '/',
      detached: true,
      stdio: ['ignore', log.fd, log.fd],
    });
    child.unref();
    await once(child, 'spawn');
    const started = await inspect(child.pid as number);
    return started && { pid: started.pid, started: started.started };
  } finally {
    await log.close();
  }
}

/**
 * What a process that refused to start said last. Lines of its regular log are JSON, and do not
 * count.
 */
export async function lastWords(logFile: string): Promise<string> {
  const fallback = `it ended; see ${logFile}`;
  const log = await unlessMissing(open(logFile, 'r'));
  if (!log) return fallback;
  try {
    const position = Math.max(0, (await log.stat()).size - TAIL_BYTES);
    const { buffer, bytesRead } = await log.read(Buffer.alloc(TAIL_BYTES), 0, TAIL_BYTES, position);
    const line = buffer.toString('utf8', 0, bytesRead).trim().split('\n').at(-1) ?? '';
    return line.startsWith('dirpath: ') ? line.slice('dirpath: '.length) : fallback;
  } finally {
    await log.close();
  }
}
