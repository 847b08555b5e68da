import { release } from 'node:os';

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
