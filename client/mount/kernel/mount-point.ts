import { closeSync, openSync } from 'node:fs';
import { readFile, realpath, stat } from 'node:fs/promises';
import { endianness } from 'node:os';
import { DirPathError, hasCode, reasonOf } from '../../../core/errors.ts';
import { mountAsUser } from './fusermount.ts';
import { locatePrograms, runProgram } from './programs.ts';

export interface Attachment {
  fd: number;
  /**
   * Unmounts lazily, so open files do not delay it. It leaves alone another mount that has taken
   * the place.
   */
  detach(): Promise<void>;
}

/** The device number of the mount that each open /dev/fuse serves. */
const devices = new Map<number, string | undefined>();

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
  point: string;
  device: string;
  /** Those of this place, and those of the file system, which its binds share. */
  options: string[];
  sharedOptions: string[];
}

/** The topmost mount on each directory. Unlike `stat`, this asks nothing of the mounts themselves. */
async function topmostMounts(): Promise<Map<string, Listed>> {
  const mounts = new Map<string, Listed>();
  for (const line of (await readFile('/proc/self/mountinfo', 'utf8')).trimEnd().split('\n')) {
    const fields = line.split(' ');
    const point = (fields[4] as string).replace(/\\([0-7]{3})/g, (_, code) =>
      String.fromCharCode(Number.parseInt(code, 8)),
    );
    mounts.set(point, {
      point,
      device: fields[2] as string,
      options: (fields[5] as string).split(','),
      sharedOptions: (fields.at(-1) as string).split(','),
    });
  }
  return mounts;
}

async function deviceOn(directory: string): Promise<string | undefined> {
  return (await topmostMounts()).get(directory)?.device;
}

/**
 * Remounts with the options that the mount has. That changes nothing, but the kernel lets go of
 * every name that nothing uses. One that something is mounted on, in any namespace, is in use.
 *
 * Any bind of the mount will do. The CSI plugin keeps only one, and removes the first place.
 */
export async function remount(fd: number): Promise<void> {
  if (process.getuid?.() !== 0) throw new DirPathError('EPERM', 'only root can remount');
  const place = [...(await topmostMounts()).values()].find(
    // The first option of each is `ro` or `rw`, and a remount sets both alike.
    ({ device, options, sharedOptions }) =>
      device === devices.get(fd) && options[0] === sharedOptions[0],
  );
  if (!place) throw new DirPathError('ENOENT', 'the mount has no place left to be remounted at');
  const all = [
    'remount',
    ...place.options.filter((option) => option !== 'idmapped'),
    ...place.sharedOptions.filter((option) => /^(sync|dirsync|lazytime)$/.test(option)),
  ].join();
  await runProgram('mount', ['-i', '-t', 'fuse.dirpath', '-o', all, 'dirpath', place.point]);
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
  await locatePrograms(directory);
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
  const device = await deviceOn(directory);
  devices.set(fd, device);
  return {
    fd,
    async detach() {
      if ((await deviceOn(directory)) !== device) return;
      if (asRoot === undefined) await runProgram('fusermount3', ['-u', '-z', '--', directory]);
      else await runProgram('umount', ['-l', directory]);
    },
  };
}
