import { existsSync } from 'node:fs';
import { readFile, rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { run } from '../command.ts';
import { retry } from '../retry.ts';
import { listCgroups } from './cgroups.ts';

/** The control files get a mount of their own, since the machine may not have them mounted. */
const ABORT_CONNECTIONS = `
  mount --no-mtab -t fusectl fusectl /sys/fs/fuse/connections && cd /sys/fs/fuse/connections || exit
  for connection; do echo 1 >"$connection/abort" || true; done`;

/**
 * Ends every process of the workspace's engine, if it has one, and removes its cgroups. Mounts,
 * interfaces and firewall rules go with the namespaces, which only those processes hold.
 */
export async function killPrivateEngine(workspace: string): Promise<void> {
  await retry(`the processes of ${workspace} to end`, async () => {
    const cgroups = await listCgroups(workspace);
    const pids = await processesIn(cgroups);
    // A process that waits for a FUSE mount's answer may be beyond SIGKILL. This comes first,
    // because a process that is exiting no longer shows its mounts.
    await abortMounts(pids);
    for (const pid of pids) kill(pid);
    for (const cgroup of cgroups) await thaw(cgroup);
    // The kernel refuses to remove a cgroup that still has a process.
    for (const cgroup of cgroups) await rmdir(cgroup);
  });
}

async function processesIn(cgroups: string[]): Promise<Set<number>> {
  const pids = new Set<number>();
  for (const cgroup of cgroups) {
    const lines = (await readIfPresent(join(cgroup, 'cgroup.procs'))).split('\n');
    for (const pid of lines.map(Number)) if (pid > 0) pids.add(pid);
  }
  return pids;
}

async function abortMounts(pids: Set<number>): Promise<void> {
  const connections = new Set<string>();
  // The engine's first processes have the machine's mounts until they change their root, and those
  // may include the volumes of a real kubelet.
  const machines = volumeConnections(await readFile('/proc/self/mountinfo', 'utf8'));
  for (const pid of pids) {
    for (const connection of volumeConnections(await readIfPresent(`/proc/${pid}/mountinfo`))) {
      if (!machines.includes(connection)) connections.add(connection);
    }
  }
  if (connections.size === 0) return;
  await run(['unshare', '--mount', 'sh', '-c', ABORT_CONNECTIONS, 'abort', ...connections]);
}

/** A connection's number is the minor number of its mount's device. */
function volumeConnections(mountinfo: string): string[] {
  const mounts = mountinfo.matchAll(/^\d+ \d+ 0:(\d+) \S+ \/var\/lib\/kubelet\/.* - fuse\./gm);
  return [...mounts].map(([, minor = '']) => minor);
}

function kill(pid: number): void {
  try {
    process.kill(pid, 'SIGKILL');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

/** In version 1 a frozen process takes no signal, not even SIGKILL. */
async function thaw(cgroup: string): Promise<void> {
  const state = join(cgroup, 'freezer.state');
  if (existsSync(state)) await writeFile(state, 'THAWED');
}

/** A process or a cgroup may be gone by the time it is read. */
function readIfPresent(path: string): Promise<string> {
  return readFile(path, 'utf8').catch(() => '');
}
