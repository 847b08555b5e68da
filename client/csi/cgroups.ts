import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { DirPathError, hasCode, messageOf } from '../../core/errors.ts';

const CGROUP = 'dirpath-mounts';
const TIMEOUT_MS = 20_000;

const isCgroup = (directory: string): boolean => existsSync(join(directory, 'cgroup.procs'));

/** Version 2 has one hierarchy. Version 1 has several, in the directories below. */
export async function hierarchiesIn(root: string): Promise<string[]> {
  if (isCgroup(root)) return [root];
  const entries = await readdir(root, { withFileTypes: true });
  const below = entries.filter((entry) => entry.isDirectory()).map(({ name }) => join(root, name));
  if (!below.some(isCgroup))
    throw new DirPathError('EINVAL', `${root} holds no cgroups; give the node's /sys/fs/cgroup`);
  return below.filter(isCgroup);
}

/**
 * Version 2 with `nsdelegate`, as systemd mounts it, answers `ENOENT` to a move out of the writer's
 * cgroup namespace. The write is then made from the namespace of process 1, which is the node's
 * even where the node is itself a container.
 */
async function addProcess(cgroup: string, pid: number): Promise<void> {
  const file = join(cgroup, 'cgroup.procs');
  try {
    return await writeFile(file, String(pid));
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
  }
  const write = ['sh', '-c', 'echo "$1" >"$2"', 'sh', String(pid), file];
  try {
    await promisify(execFile)('nsenter', ['--cgroup=/proc/1/ns/cgroup', ...write], {
      timeout: TIMEOUT_MS,
    });
  } catch (error) {
    throw new DirPathError(
      'EIO',
      `cannot move a mount to ${cgroup}, outside the plugin's cgroup namespace; that needs hostPID and util-linux's nsenter: ${messageOf(error)}`,
    );
  }
}

/**
 * A container's runtime kills what is in the container's cgroups, so a process that is to outlive
 * it must leave.
 */
export async function moveToNode(pid: number, hierarchies: string[]): Promise<void> {
  for (const hierarchy of hierarchies) {
    const cgroup = join(hierarchy, CGROUP);
    await mkdir(cgroup, { recursive: true });
    // A new version 1 cpuset is empty, and no process can join it.
    if (existsSync(join(hierarchy, 'cpuset.effective_cpus'))) {
      for (const file of ['cpuset.cpus', 'cpuset.mems'])
        await writeFile(join(cgroup, file), await readFile(join(hierarchy, file)));
    }
    await addProcess(cgroup, pid);
  }
}
