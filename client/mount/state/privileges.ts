import { hasCode } from '../../../core/errors.ts';
import { modeAfterWrite, WRITE } from '../../../core/filesystem/permissions.ts';
import type { FileInode, Handle } from './file-inode.ts';
import type { MountParts } from './parts.ts';

/** The setuid and setgid bits. */
export const PRIVILEGES = 0o6000;
export const CAPABILITIES = Buffer.from('security.capability');

/** Clears the setuid and setgid bits before a write by someone who may not keep them. */
export async function dropPrivileges(
  { kernel, access }: MountParts,
  inode: FileInode,
): Promise<void> {
  // With a key that is tied to a user, the servers clear the bits themselves.
  if (!(inode.last.mode & PRIVILEGES) || !(access & WRITE)) return;
  const { attributes } = (await inode.current({ fresh: true })).file;
  const mode = modeAfterWrite({ uid: -1, gid: attributes.gid, groups: [] }, attributes);
  if (mode !== attributes.mode) await inode.setAttributes({ mode });
  inode.last.mode = mode;
  kernel.device.expireAttributes(inode.node);
}

/** The kernel does this itself only for writes that go through its page cache. */
async function dropCapabilities(inode: FileInode): Promise<void> {
  await inode.setXattr({ name: CAPABILITIES, value: null }).catch((error) => {
    if (!hasCode(error, 'ENODATA', 'EPERM', 'EACCES')) throw error;
  });
}

/** What comes before any change of a file's bytes through a handle. */
export async function prepareWrite(
  parts: MountParts,
  handle: Handle,
  { dropsPrivileges }: { dropsPrivileges: boolean },
): Promise<void> {
  const { inode, loss } = handle;
  if (loss) throw loss;
  if (dropsPrivileges) await dropPrivileges(parts, inode);
  if (!handle.hasWritten && inode.last.hasXattrs) await dropCapabilities(inode);
  handle.hasWritten = true;
  // The attributes are expired now and not when the write is stored, because a notification
  // during a later request for them would make the kernel ignore the reply.
  parts.kernelCache.expireAttributes(inode.node);
}
