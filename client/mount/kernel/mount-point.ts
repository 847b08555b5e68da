import { closeSync, openSync } from 'node:fs';
import { readFile, realpath, stat } from 'node:fs/promises';
import { endianness } from 'node:os';
import { DirPathError, hasCode, reasonOf } from '../../../core/errors.ts';
import { mountAsUser } from './fusermount.ts';
import { runProgram } from './programs.ts';

export interface Attachment {
  fd: number;
  /**
   * Unmounts lazily, so open files do not delay it. It leaves alone another mount that has taken
   * the place.
   */
  detach(): Promise<void>;
}

/** Where each open /dev/fuse was mounted, and the device number that the mount got. */
const places = new Map<number, { directory: string; device: string | undefined }>();

export async function checkMountPoint(directory: string): Promise<string> {
  if (process.platform !== 'linux' || endianness() !== 'LE')
    throw new DirPathError(
      'ENOTSUP',
      'a mount needs Linux on a little-endian processor; use `dirpath get` and `put`',
    );
  try {
    if ((await stat(directory)).isDirectory()) return await realpath(directory);
  } catch (error) {
    const cause = hasCode(error, 'ENOTCONN')
      ? 'a dead mount is there; remove it with `umount -l`'
      : reasonOf(error);
    throw new DirPathError('EINVAL', `cannot mount on ${directory}: ${cause}`);
  }
  throw new DirPathError('ENOTDIR', `cannot mount on ${directory}: not a directory`);
}

interface Listed {
  device: string;
  /** Those of this place, and those of the file system, which its binds share. */
  options: string[];
  sharedOptions: string[];
}

/** The topmost mount on a directory. Unlike `stat`, this asks nothing of the mount itself. */
async function mountOn(directory: string): Promise<Listed | undefined> {
  const escaped = directory.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`,
  );
  const mounts = (await readFile('/proc/self/mountinfo', 'utf8'))
    .split('\n')
    .map((line) => line.split(' '));
  const fields = mounts.findLast((candidate) => candidate[4] === escaped);
  if (!fields) return undefined;
  return {
    device: fields[2] as string,
    options: (fields[5] as string).split(','),
    sharedOptions: (fields.at(-1) as string).split(','),
  };
}

/**
 * Remounts with the options that the mount has. That changes nothing, but the kernel lets go of
 * every name that nothing uses. One that something is mounted on, in any namespace, is in use.
 */
export async function remount(fd: number): Promise<void> {
  if (process.getuid?.() !== 0) throw new DirPathError('EPERM', 'only root can remount');
  const place = places.get(fd);
  const listed = place && (await mountOn(place.directory));
  if (!listed || listed.device !== place.device)
    throw new DirPathError('ENOENT', 'the mount is no longer on its directory');
  const { options, sharedOptions } = listed;
  // The first of each is `ro` or `rw`, and a remount sets both alike.
  if (options[0] !== sharedOptions[0])
    throw new DirPathError('EROFS', 'a remount would change where the mount is read-only');
  const flags = sharedOptions.filter((option) => /^(sync|dirsync|lazytime)$/.test(option));
  const all = ['remount', ...options, ...flags].join();
  await runProgram('mount', ['-i', '-t', 'fuse.dirpath', '-o', all, 'dirpath', place.directory]);
}

/** Undefined if there is no `mount` program. */
async function mountAsRoot(directory: string, options: string[]): Promise<number | undefined> {
  let fd: number;
  try {
    fd = openSync('/dev/fuse', 'r+');
  } catch (error) {
    const remedy = 'load the fuse module, or give the container that device';
    throw new DirPathError('ENOTSUP', `cannot open /dev/fuse: ${reasonOf(error)}; ${remedy}`);
  }
  const all = [
    'fd=3',
    'rootmode=40000',
    'user_id=0',
    `group_id=${process.getgid?.()}`,
    ...options,
  ].join();
  try {
    await runProgram('mount', ['-i', '-t', 'fuse.dirpath', '-o', all, 'dirpath', directory], fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

/**
 * Mounts on the directory. It is always `nosuid` and `nodev`: whoever has a key can make any file,
 * so setuid bits and devices must give no rights on this machine.
 */
export async function attach(
  directory: string,
  { readOnly, allowOther }: { readOnly: boolean; allowOther: boolean },
): Promise<Attachment> {
  const options = [readOnly ? 'ro' : 'rw', 'nosuid', 'nodev', 'default_permissions'];
  if (allowOther) options.push('allow_other');
  const asRoot = process.getuid?.() === 0 ? await mountAsRoot(directory, options) : undefined;
  const fd =
    asRoot ??
    (await mountAsUser(directory, options).catch((error) => {
      if (!hasCode(error, 'ENOENT')) throw error;
      throw new DirPathError(
        'ENOENT',
        'a mount needs fusermount3, or root and `mount`; install the fuse3 package',
      );
    }));
  const device = (await mountOn(directory))?.device;
  places.set(fd, { directory, device });
  return {
    fd,
    async detach() {
      if ((await mountOn(directory))?.device !== device) return;
      if (asRoot === undefined) await runProgram('fusermount3', ['-u', '-z', '--', directory]);
      else await runProgram('umount', ['-l', directory]);
    },
  };
}
