import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rmdir, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { retry } from '../retry.ts';

const ROOT = '/sys/fs/cgroup';
/** About as many as a cluster runs. */
const PROCESSES = 16;

/** Makes the cgroups that the node sees as its roots, and returns the file that lists them. */
export async function createCgroups(workspace: string): Promise<string> {
  const cgroups = (await parents()).map((parent) => join(parent, `dirpath-${basename(workspace)}`));
  const list = join(workspace, 'cgroups');
  await writeFile(list, `${cgroups.join('\n')}\n`);
  for (const cgroup of cgroups) {
    await mkdir(cgroup);
    // By default the whole cluster would get the processor time of one process.
    for (const [file, share] of Object.entries({ 'cpu.shares': 1024, 'cpu.weight': 100 })) {
      if (existsSync(join(cgroup, file)))
        await writeFile(join(cgroup, file), String(share * PROCESSES));
    }
    // A new version 1 cpuset is empty, and no process can join it.
    for (const file of ['cpuset.cpus', 'cpuset.mems']) {
      const inherited = join(dirname(cgroup), file);
      if (existsSync(inherited)) await writeFile(join(cgroup, file), await readFile(inherited));
    }
  }
  return list;
}

/**
 * The kernel refuses to remove a cgroup in use, so this also waits for the node's last process to
 * end.
 */
export async function removeCgroups(workspace: string): Promise<void> {
  const list = join(workspace, 'cgroups');
  if (!existsSync(list)) return;
  for (const cgroup of (await readFile(list, 'utf8')).split('\n').filter(Boolean)) {
    await retry(`the processes in ${cgroup} to end`, () => removeTree(cgroup), 60_000);
  }
}

async function parents(): Promise<string[]> {
  // Version 2 gives no controllers to the children of a cgroup that has processes, as ours does.
  if (existsSync(join(ROOT, 'cgroup.controllers'))) return [ROOT];
  // Below our own cgroups, the cluster stays within whatever limits the tests run under.
  const memberships = (await readFile('/proc/self/cgroup', 'utf8')).matchAll(
    /^\d+:(?:name=)?([^:\n]+):(.*)$/gm,
  );
  return [...memberships]
    .map(([, controllers = '', path = '']) => join(ROOT, controllers, path))
    .filter((parent) => existsSync(parent));
}

async function removeTree(cgroup: string): Promise<void> {
  if (!existsSync(cgroup)) return;
  for (const entry of await readdir(cgroup, { withFileTypes: true })) {
    if (entry.isDirectory()) await removeTree(join(cgroup, entry.name));
  }
  await rmdir(cgroup);
}
