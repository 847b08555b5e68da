import { release } from 'node:os';
import type { OwnershipChange } from '../../../core/filesystem/permissions.ts';
import type { FileInode } from './file-inode.ts';

// What overlayfs needs of its upper layer, and FUSE does not pass on.

/** The bit of `O_TMPFILE` that is not `O_DIRECTORY`. overlayfs's own unnamed files lack it. */
const ASKED_BY_PROGRAM = 0o20000000;

/**
 * overlayfs long kept the nameless entry of a file that it had copied up, and on FUSE every later
 * lookup of that file then fails with ESTALE. If its unnamed files are refused, it copies up under
 * a temporary name instead. Older kernels may have the fix too, but nothing tells.
 */
export function wouldGoStale(tmpfileFlags: number, kernel = release()): boolean {
  if (tmpfileFlags & ASKED_BY_PROGRAM) return false;
  return kernel.localeCompare('7.3', 'en', { numeric: true }) < 0;
}

// overlayfs gives a copy its mode and then its owner, and counts on the setuid and setgid bits to
// stay. FUSE has us clear them at every change of owner. But before a program's `chown`, and not
// before that of overlayfs, the kernel asks for the file's capabilities. So a change of owner keeps
// the mode if it directly follows one of the mode, on a file that is named as such a copy is.

/** The end of an inode's `nameKey`: no name, or a temporary one in the work directory. */
const NAME_OF_COPY = /\/(\/|#[0-9a-f]+)$/;

const modesJustGiven = new WeakMap<object, number>();

export function noteCapabilitiesAsked(inode: object): void {
  modesJustGiven.delete(inode);
}

/** The change to make for one that the kernel asks for. Every such request must come here. */
export function keepingModeOfCopy(inode: FileInode, change: OwnershipChange): OwnershipChange {
  const mode = modesJustGiven.get(inode);
  modesJustGiven.delete(inode);
  if (change.mode === undefined)
    return change.uid !== undefined && change.gid !== undefined ? { ...change, mode } : change;
  if (NAME_OF_COPY.test(inode.nameKey ?? '')) modesJustGiven.set(inode, change.mode);
  return change;
}
