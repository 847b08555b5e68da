import { lstat, rmdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { aliasesOf, unmountAll } from './mount-table.ts';

/**
 * Removes the binds that the kubelet made for the `subPath`s of a dead mount. It keeps those from
 * one start of a container to the next, and most versions refuse to start it while one is dead.
 * Where there is none, the kubelet binds the path anew.
 *
 * Call it before the mount is replaced, since until then the kubelet cannot be making a new one.
 */
export async function removeSubPaths(target: string): Promise<void> {
  // The target is `pods/UID/volumes/kubernetes.io~csi/VOLUME/mount`.
  const below = join(target, '../../../../volume-subpaths/');
  for (const point of await aliasesOf(target)) {
    if (!point.startsWith(below)) continue;
    await unmountAll(point);
    // A container that is about to start must fail, and not get the node's own directory.
    await ((await lstat(point)).isDirectory() ? rmdir(point) : unlink(point));
  }
}
