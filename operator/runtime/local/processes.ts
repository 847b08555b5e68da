import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import { DirPathError, hasCode } from '../../../core/errors.ts';

/** A pid alone may have been given to another process since. */
export interface ProcessId {
  pid: number;
  started: string;
}

/** How long a process gets between SIGTERM and SIGKILL. */
export const STOP_MS = 15_000;
const WATCH_MS = 20;

async function inspectWithProc(
  pid: number,
): Promise<{ state: string; started: string; command: string }> {
  const files = [`/proc/${pid}/stat`, `/proc/${pid}/cmdline`, '/proc/sys/kernel/random/boot_id'];
  const [stat = '', command = '', boot = ''] = await Promise.all(
    files.map((file) => readFile(file, 'utf8')),
  );
  // The second field is a name in parentheses that may contain anything. The start time is the
  // 22nd.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return {
    state: fields[0] ?? '',
    started: `${boot.trim()} ${fields[19]}`,
    command: command.replaceAll('\0', ' '),
  };
}

async function inspectWithPs(
  pid: number,
): Promise<{ state: string; started: string; command: string }> {
  const options = { env: { PATH: process.env.PATH, LC_ALL: 'C', TZ: 'UTC' } };
  const { stdout } = await promisify(execFile)(
    'ps',
    ['-ww', '-o', 'state=,lstart=,args=', '-p', String(pid)],
    options,
  );
  const [, state = '', started = '', command = ''] =
    /^\s*(\S+)\s+(.{24})\s+(.*)/.exec(stdout) ?? [];
  return { state, started, command };
}

/** Nothing if no such process runs. */
export async function inspect(pid: number): Promise<(ProcessId & { command: string }) | undefined> {
  try {
    const { state, started, command } = await (process.platform === 'linux'
      ? inspectWithProc
      : inspectWithPs)(pid);
    return /^[ZX]/.test(state) ? undefined : { pid, started, command };
  } catch (error) {
    // `ps` exits with 1.
    if (hasCode(error, 'ENOENT', 'ESRCH', '1')) return undefined;
    throw error;
  }
}

export async function isRunning({ pid, started }: ProcessId): Promise<boolean> {
  return (await inspect(pid))?.started === started;
}

export async function signal(target: ProcessId, name: 'SIGTERM' | 'SIGKILL'): Promise<void> {
  if (!(await isRunning(target))) return;
  try {
    process.kill(target.pid, name);
    // A suspended process would not see SIGTERM.
    process.kill(target.pid, 'SIGCONT');
  } catch (error) {
    if (!hasCode(error, 'ESRCH')) throw error;
  }
}

/** Resolves once the process is gone. */
export async function terminate(
  target: ProcessId,
  signals: ('SIGTERM' | 'SIGKILL')[] = ['SIGTERM', 'SIGKILL'],
): Promise<void> {
  for (const name of signals) {
    await signal(target, name);
    const deadline = performance.now() + STOP_MS;
    while (performance.now() < deadline) {
      if (!(await isRunning(target))) return;
      await delay(WATCH_MS);
    }
  }
  throw new DirPathError(
    'EBUSY',
    `process ${target.pid} does not end, even on SIGKILL; its disk may be stuck`,
  );
}
