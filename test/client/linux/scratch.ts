import { type Dirent, lstatSync, readdirSync, readlinkSync, type Stats } from 'node:fs';
import type { User } from '../../../client/index.ts';

/** The only other nodes that steps make are whiteouts. */
export function typeOf(node: Pick<Dirent, 'isDirectory' | 'isSymbolicLink' | 'isFile'>) {
  if (node.isDirectory()) return 'directory';
  if (node.isSymbolicLink()) return 'symlink';
  return node.isFile() ? 'file' : 'other';
}

export type Existing = Record<ReturnType<typeof typeOf>, string[]> & { stats: Map<string, Stats> };

export function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** All that this process can see below `directory`, in a fixed order. */
export function scan(
  directory: string,
  found: Existing = { file: [], directory: [], symlink: [], other: [], stats: new Map() },
): Existing {
  found.directory.push(directory);
  for (const name of attempt(() => readdirSync(directory).sort()) ?? []) {
    const path = `${directory}/${name}`;
    const stats = attempt(() => lstatSync(path));
    if (stats) found.stats.set(path, stats);
    if (stats?.isDirectory()) scan(path, found);
    else found[stats ? typeOf(stats) : 'file'].push(path);
  }
  return found;
}

/**
 * Whether following every link in `path` stays within `root`. No operation runs on Linux unless it
 * does.
 */
export function staysInside(root: string, path: string): boolean {
  const reached: string[] = [];
  const pending: string[] = [];
  const enter = (target: string): boolean => {
    if (target.startsWith('/')) {
      if (!`${target}/`.startsWith(`${root}/`)) return false;
      reached.length = 0;
    }
    pending.unshift(...target.slice(target.startsWith('/') ? root.length : 0).split('/'));
    return true;
  };
  if (!path.startsWith('/') || !enter(path)) return false;
  // Linux gives up after 40 links.
  for (let links = 0; pending.length > 0 && links <= 41; ) {
    const name = pending.shift() as string;
    if (name === '..' && reached.pop() === undefined) return false;
    if (['', '.', '..'].includes(name)) continue;
    const target = attempt(() => readlinkSync([root, ...reached, name].join('/')));
    if (target === undefined) reached.push(name);
    else if (enter(target)) links++;
    else return false;
  }
  return true;
}

/** `work` must be synchronous, so that nothing else in the process runs as that user. */
export function asLinuxUser<T>({ uid, gid, groups = [] }: User, work: () => T): T {
  if (uid === process.geteuid()) return work();
  const own = { gid: process.getegid(), groups: process.getgroups() };
  process.setgroups(groups);
  process.setegid(gid);
  process.seteuid(uid);
  try {
    return work();
  } finally {
    process.seteuid(0);
    process.setegid(own.gid);
    process.setgroups(own.groups);
  }
}
