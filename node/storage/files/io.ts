import type { FileHandle } from 'node:fs/promises';
import { DirPathError, hasCode } from '../../../core/errors.ts';

/** Throws the error of a write, in the user's terms if the disk is full. */
export function rethrowWriteError(error: unknown): never {
  throw hasCode(error, 'ENOSPC', 'EDQUOT')
    ? new DirPathError('ENOSPC', 'a disk is full; delete files or add space')
    : error;
}

/** Gives fewer bytes if the file is short. */
export async function readAt(
  handle: FileHandle,
  position: number,
  length: number,
): Promise<Buffer> {
  const { buffer, bytesRead } = await handle.read(Buffer.allocUnsafe(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}
