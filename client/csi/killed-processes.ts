import { readdir, readFile, readlink } from 'node:fs/promises';
import { constants } from 'node:os';
import { basename } from 'node:path';
import { hasCode } from '../../core/errors.ts';

// The kernel ends a mount when its process closes /dev/fuse, which takes the end of every thread.
// But a thread that sends a notification may be waiting, beyond any signal, for a lock that is held
// until the mount answers some request. If the process is killed just then, neither ever moves on,
// and from outside the mount looks like one that waits for its cluster.
//
// Only the second has writes to lose, so the two are told apart by their process and never by a
// timeout. A mount's process is known by its standard error, which is the log file that this plugin
// or an earlier one gave it. Its arguments would do too, but reading those can block on a mount.

const SIGKILL_BIT = 1 << (constants.signals.SIGKILL - 1);

interface Process {
  pid: string;
  /** Without its directory, which the mount namespace of an earlier plugin may show elsewhere. */
  logName: string;
  isKilled: boolean;
}

/** Any other error must not pass for the absence of a process that lives. */
function ignoreOutOfReach(error: unknown): undefined {
  if (hasCode(error, 'ENOENT', 'ESRCH', 'EACCES', 'EPERM')) return undefined;
  throw error;
}

/** The directory in /proc of a thread that still has its descriptors, and its standard error. */
async function findOutput(pid: string): Promise<{ thread: string; output: string } | undefined> {
  const main = `/proc/${pid}`;
  const output = await readlink(`${main}/fd/2`).catch(ignoreOutOfReach);
  if (output) return { thread: main, output };
  for (const id of (await readdir(`${main}/task`).catch(ignoreOutOfReach)) ?? []) {
    const thread = `${main}/task/${id}`;
    const output = await readlink(`${thread}/fd/2`).catch(ignoreOutOfReach);
    if (output) return { thread, output };
  }
  return undefined;
}

async function inspect(pid: string): Promise<Process | undefined> {
  const found = await findOutput(pid);
  if (!found?.output.endsWith('.log')) return undefined;
  const status = await readFile(`${found.thread}/status`, 'latin1').catch(ignoreOutOfReach);
  if (status === undefined) return undefined;
  // Whichever signal ends a process, the kernel hands each of its threads a SIGKILL.
  const isKilled = [...status.matchAll(/^(?:Sig|Shd)Pnd:\s*\w*(\w{4})$/gm)].some(
    ([, pending]) => Number.parseInt(pending as string, 16) & SIGKILL_BIT,
  );
  return { pid, logName: basename(found.output), isKilled };
}

/** Finds the mounts whose process has been killed and has not ended. */
export class KilledProcesses {
  /** The pids at the last search, by log name. They spare a search while the mounts live. */
  #lastSeen = new Map<string, string>();

  /** Whether a killed process has this log file, and no living one does. */
  async has(logFile: string): Promise<boolean> {
    const name = basename(logFile);
    const pid = this.#lastSeen.get(name);
    const known = pid === undefined ? undefined : await inspect(pid);
    if (known?.logName === name && !known.isKilled) return false;
    const found = (await this.#search()).filter(({ logName }) => logName === name);
    return found.length > 0 && found.every(({ isKilled }) => isKilled);
  }

  async #search(): Promise<Process[]> {
    const processes: Process[] = [];
    for (const entry of await readdir('/proc')) {
      const found = /^\d+$/.test(entry) ? await inspect(entry) : undefined;
      if (found) processes.push(found);
    }
    this.#lastSeen = new Map(processes.map(({ logName, pid }) => [logName, pid]));
    return processes;
  }
}
