import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { DirPathError } from '../../core/errors.ts';

const CGROUP = 'dirpath-mounts';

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
    await writeFile(join(cgroup, 'cgroup.procs'), String(pid));
  }
}
