import { DirPathError } from '../../core/errors.ts';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../core/limits.ts';

/**
 * A string is taken as UTF-8. Every path starts at the key's root, with or without a leading `/`.
 */
export type Path = string | Uint8Array;

const SLASH = 0x2f;

/** A path, split into its names. */
export interface ParsedPath {
  /** The directory that the steps start from; null for the key's root. */
  from: number | null;
  steps: Buffer[];
  /** The path ended in `/`. */
  mustBeDirectory: boolean;
}

export function toBuffer(data: string | Uint8Array): Buffer {
  if (typeof data === 'string') return Buffer.from(data);
  if (!(data instanceof Uint8Array))
    throw new DirPathError('EINVAL', 'the content is a string or a Uint8Array');
  return Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}

export function pathBytes(path: Path): Buffer {
  if (typeof path !== 'string' && !(path instanceof Uint8Array)) {
    throw new DirPathError('EINVAL', 'a path is a string or a Uint8Array');
  }
  // Encoding would turn these into U+FFFD, and so name another file.
  if (typeof path === 'string' && /\p{Surrogate}/u.test(path)) {
    throw new DirPathError('EINVAL', 'the path is not valid Unicode; pass its bytes instead');
  }
  const bytes = toBuffer(path);
  if (bytes.length === 0) throw new DirPathError('ENOENT');
  if (bytes.includes(0)) throw new DirPathError('EINVAL', 'a path cannot hold a NUL byte');
  if (bytes.length > MAX_PATH_BYTES)
    throw new DirPathError('ENAMETOOLONG', `a path has at most ${MAX_PATH_BYTES} bytes`);
  return bytes;
}

/** `base` is where a relative path starts: the directory of the symbolic link that holds it. */
export function parsePath(path: Path, base: number | null = null): ParsedPath {
  const bytes = pathBytes(path);
  const steps: Buffer[] = [];
  for (let at = 0; at < bytes.length; at++) {
    const slash = bytes.indexOf(SLASH, at);
    const end = slash === -1 ? bytes.length : slash;
    if (end - at > MAX_NAME_BYTES)
      throw new DirPathError('ENAMETOOLONG', `a name has at most ${MAX_NAME_BYTES} bytes`);
    if (end > at) steps.push(bytes.subarray(at, end));
    at = end;
  }
  return { from: bytes[0] === SLASH ? null : base, steps, mustBeDirectory: bytes.at(-1) === SLASH };
}

export function pathIn(directory: number, ...steps: Buffer[]): ParsedPath {
  return { from: directory, steps, mustBeDirectory: false };
}

export function joinPath(directory: Buffer, name: Buffer): Buffer {
  return Buffer.concat(
    directory.at(-1) === SLASH ? [directory, name] : [directory, Buffer.of(SLASH), name],
  );
}
