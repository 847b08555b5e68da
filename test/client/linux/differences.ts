// The steps that are not taken, since DirPath may answer them otherwise than Linux does.
import { lstatSync, realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import type { File } from './operations.ts';
import { attempt } from './scratch.ts';
import { LEFT_OUT, type Step } from './steps.ts';

export type Describe = (
  file: File,
  followLink?: boolean,
) => Promise<{ type?: string; mode: string; gid: number } | undefined>;

/** Whether it applies to a step. `describe` looks at the local side. */
export type Difference = (step: Step, describe: Describe) => boolean | Promise<boolean>;

const SETUID = 0o4000;
const SETGID = 0o2000;
const STICKY = 0o1000;
const GROUP_EXECUTE = 0o010;

/**
 * Linux clears a file's setuid and setgid bits even for a `chown` with neither owner nor group, and
 * so refuses it to others than the owner. DirPath changes nothing, which POSIX allows. FUSE does
 * not tell a mount that such a call was a `chown`.
 */
const emptyChown: Difference = async ({ name, args: [path, uid, gid, followLink] }, describe) => {
  if (name !== 'chown' || uid !== undefined || gid !== undefined) return false;
  const node = await describe(path as string, followLink as boolean);
  if (!node || node.type === 'directory') return false;
  return (Number.parseInt(node.mode, 8) & (SETUID | SETGID)) !== 0;
};

/** The library cannot open a directory, so it gives `EISDIR` where Linux fails the write. */
const openedDirectory: Difference = async ({ name, args: [path, options] }, describe) =>
  (name === 'write' || name === 'append') &&
  !(options as { write: boolean }).write &&
  (await describe(path as string))?.type === 'directory';

/**
 * A file is renamed over a directory above it, and a path ends in a slash. `ENOTDIR` and
 * `ENOTEMPTY` both apply, and Linux 7.3 picks the second where the library picks the first.
 */
const doublyWrongRename: Difference = ({ name, args }) => {
  const paths = args as string[];
  if (name !== 'rename' || !paths.some((path) => path.endsWith('/'))) return false;
  const [from, to] = paths.map((path) => path.replace(/\/+$/, ''));
  const real = (path: string): string => `${realpathSync.native(path)}/`;
  return (
    attempt(
      () =>
        !lstatSync(from).isDirectory() &&
        lstatSync(to).isDirectory() &&
        real(dirname(from)).startsWith(real(to)),
    ) ?? false
  );
};

/** Like a mode, an access list can let others write to a sticky directory. See `LEFT_OUT`. */
const sharedStickyDirectory: Difference = async ({ name, args: [kind, path] }, describe) => {
  if (!LEFT_OUT.sharedStickyDirectories || name !== 'setAcl' || kind !== 'access') return false;
  return (Number.parseInt((await describe(path as string))?.mode ?? '0', 8) & STICKY) !== 0;
};

/** For the steps that clear a setgid bit, which of their arguments is the file. */
const CHANGED_FILE = {
  write: 0,
  append: 0,
  writeFile: 0,
  truncate: 0,
  chown: 0,
  writeHeld: 0,
  truncateHeld: 0,
  fallocate: 1,
  copyRange: 2,
};

/**
 * On a file that its group may not execute, Linux clears the setgid bit only for a caller outside
 * that group. FUSE does not tell the caller's groups, so a mount keeps the bit, which grants
 * nothing.
 */
const idleSetgid: Difference = async ({ user, name, args }, describe) => {
  if (user.uid === 0 || !(name in CHANGED_FILE)) return false;
  const node = await describe(args[CHANGED_FILE[name]] as File, name !== 'chown' || !!args[3]);
  if (!node || node.type === 'directory') return false;
  const isIdle = (Number.parseInt(node.mode, 8) & (SETGID | GROUP_EXECUTE)) === SETGID;
  return isIdle && ![user.gid, ...user.groups].includes(node.gid);
};

/**
 * The file whose setuid or setgid bit a step may clear, which is to be looked at afterwards. A
 * mount's kernel learns of the new mode only when it next asks, and `link` does not ask. Until then
 * it refuses others a link to the file.
 */
export async function losesPrivileges(
  { user, name, args }: Step,
  describe: Describe,
): Promise<File | undefined> {
  if (user.uid === 0 || !(name in CHANGED_FILE)) return undefined;
  const file = args[CHANGED_FILE[name]] as File;
  const node = await describe(file);
  return Number.parseInt(node?.mode ?? '0', 8) & (SETUID | SETGID) ? file : undefined;
}

export const DIFFERENCES = {
  library: [emptyChown, openedDirectory, doublyWrongRename, sharedStickyDirectory],
  mount: [emptyChown, idleSetgid],
};
