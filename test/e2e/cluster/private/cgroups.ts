import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { type Command, run } from '../command.ts';

const ROOT = '/sys/fs/cgroup';
/** The workspace's file that names its cgroups. */
const LIST = 'cgroups';
const JOIN = 'while read -r cgroup; do echo $$ >"$cgroup/cgroup.procs"; done <"$0"; exec "$@"';
/** About as many as are busy in a cluster. */
const PROCESSES = 16;

/** Makes the cgroups that the engine sees as its roots. */
export async function createCgroups(workspace: string): Promise<void> {
  const cgroups = (await parents()).map((parent) => join(parent, `dirpath-${basename(workspace)}`));
  await writeFile(join(workspace, LIST), `${cgroups.join('\n')}\n`);
  const weights = await processorWeights();
  for (const cgroup of cgroups) {
    await mkdir(cgroup);
    for (const [file, weight] of Object.entries(weights)) {
      if (existsSync(join(cgroup, file))) await writeFile(join(cgroup, file), String(weight));
    }
    // A new version 1 cpuset is empty, and no process can join it.
    for (const file of ['cpuset.cpus', 'cpuset.mems']) {
      const inherited = join(dirname(cgroup), file);
      if (existsSync(inherited)) await writeFile(join(cgroup, file), await readFile(inherited));
    }
  }
}

/** The command, changed to run in the workspace's cgroups and so to end with the workspace. */
export function inCgroups(workspace: string, command: string[]): Command {
  return ['sh', '-ec', JOIN, join(workspace, LIST), ...command];
}

/** Those of the workspace's cgroups that exist, and all below them, children first. */
export async function listCgroups(workspace: string): Promise<string[]> {
  const list = join(workspace, LIST);
  if (!existsSync(list)) return [];
  const roots = (await readFile(list, 'utf8')).split('\n').filter(Boolean);
  return (await Promise.all(roots.map(listTree))).flat();
}

async function listTree(cgroup: string): Promise<string[]> {
  // The engine and the nodes remove cgroups of their own at any time.
  const entries = await readdir(cgroup, { withFileTypes: true }).catch(() => undefined);
  if (entries === undefined) return [];
  const children = entries.filter((entry) => entry.isDirectory());
  const below = await Promise.all(children.map(({ name }) => listTree(join(cgroup, name))));
  return [...below.flat(), cgroup];
}

/** A cgroup competes by its weight alone, whatever the priority of the processes in it. */
async function processorWeights(): Promise<Record<string, number>> {
  const policy = await run(['chrt', '--pid', String(process.pid)]);
  if (policy.includes('SCHED_IDLE')) return { 'cpu.shares': 2, 'cpu.weight': 1 };
  // By default the whole cluster would get the processor time of one process.
  return { 'cpu.shares': 1024 * PROCESSES, 'cpu.weight': 100 * PROCESSES };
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
