import { randomBytes } from 'node:crypto';
import { forEachParallel, Limiter } from '../../core/concurrency.ts';
import { displayName } from '../../core/display.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { EntryType } from '../../core/protocol/values.ts';
import { joinPath } from '../files/paths.ts';

const PARALLEL_ITEMS = 64;
const PARALLEL_BATCHED_ITEMS = 512;
const PARALLEL_DIRECTORIES = 128;
/** A file above this holds tens of megabytes while it is copied, so only a few go at once. */
const LARGE_BYTES = MiB;
const PARALLEL_LARGE_FILES = 4;
/** Like `cp` without `-p`, a copy drops setuid and setgid, since it gets a new owner. */
const COPIED_MODE_BITS = 0o1777;

export interface Item {
  type: EntryType | 'special';
  mode: number;
  size: number;
}

/** The steps of a copy in one direction. */
export interface Copier {
  children(from: Buffer): AsyncIterable<{ name: Buffer; item: Item }>;
  /** Whether it shares a call with others, so that many should be under way at once. */
  isBatched?(item: Item): boolean;
  isDirectory(to: Buffer): Promise<boolean>;
  /** An existing directory is used as it is, and gives false. */
  makeDirectory(to: Buffer, mode: number): Promise<boolean>;
  setMode(to: Buffer, mode: number): Promise<void>;
  copyFile(from: Buffer, to: Buffer, item: Item): Promise<void>;
  copyLink(from: Buffer, to: Buffer): Promise<void>;
}

export interface Progress {
  files: number;
  bytes: number;
}

/**
 * Builds the new file under a temporary name beside `path`, so that a failed copy leaves the old
 * one whole.
 */
export async function replaceVia(
  path: Buffer,
  side: { rename(from: Buffer, to: Buffer): Promise<void>; unlink(path: Buffer): Promise<void> },
  build: (temporary: Buffer) => Promise<void>,
): Promise<void> {
  const name = Buffer.from(`.dirpath-${randomBytes(6).toString('hex')}`);
  const temporary = Buffer.concat([path.subarray(0, path.lastIndexOf('/') + 1), name]);
  try {
    await build(temporary);
    await side.rename(temporary, path);
  } catch (error) {
    await side.unlink(temporary).catch(() => {});
    // Keep the temporary name out of the message, since the user never gave it.
    if (error instanceof Error) {
      for (const show of [displayName, String]) {
        const withoutSource = error.message
          .replace(`${show(temporary)} -> `, '')
          .replace(`'${show(temporary)}' -> `, '');
        error.message = withoutSource.replaceAll(show(temporary), () => show(path));
      }
    }
    throw error;
  }
}

/**
 * Copies a file or a tree, level by level. Existing directories are merged into, and existing files
 * replaced.
 */
export async function copyTree(
  copier: Copier,
  from: Buffer,
  to: Buffer,
  root: Item,
  progress: Progress,
): Promise<void> {
  const items = new Limiter(PARALLEL_ITEMS, PARALLEL_ITEMS * PARALLEL_DIRECTORIES);
  const batched = new Limiter(PARALLEL_BATCHED_ITEMS, PARALLEL_ITEMS * PARALLEL_DIRECTORIES);
  const largeFiles = new Limiter(PARALLEL_LARGE_FILES, PARALLEL_ITEMS);
  const restricted: { path: Buffer; mode: number }[] = [];
  let directories: { source: Buffer; target: Buffer }[] = [];

  const copy = async (source: Buffer, target: Buffer, item: Item): Promise<void> => {
    const mode = item.mode & COPIED_MODE_BITS;
    if (!['file', 'directory', 'symlink'].includes(item.type))
      throw new DirPathError(
        'ENOTSUP',
        `${displayName(source)} is a device, socket or fifo; leave it out`,
      );
    if (item.type === 'directory') {
      // Writable until it is filled.
      if ((await copier.makeDirectory(target, mode | 0o700)) && (mode | 0o700) !== mode)
        restricted.push({ path: target, mode });
      directories.push({ source, target });
      return;
    }
    if (item.type === 'symlink') await copier.copyLink(source, target);
    else if (item.size <= LARGE_BYTES) await copier.copyFile(source, target, { ...item, mode });
    else await largeFiles.run(() => copier.copyFile(source, target, { ...item, mode }));
    progress.files++;
  };

  // `cp` would copy into the directory. Found out now, and not after the whole file has travelled.
  if (root.type !== 'directory' && (await copier.isDirectory(to))) {
    const example = displayName(joinPath(to, from.subarray(from.lastIndexOf('/') + 1)));
    throw new DirPathError(
      'EISDIR',
      `${displayName(to)} is a directory; give the copy's full name, such as ${example}`,
    );
  }
  await copy(from, to, root);
  while (directories.length > 0) {
    const level = directories;
    directories = [];
    await forEachParallel(level, PARALLEL_DIRECTORIES, ({ source, target }) =>
      forEachParallel(copier.children(source), PARALLEL_ITEMS, ({ name, item }) =>
        (copier.isBatched?.(item) ? batched : items).run(() =>
          copy(joinPath(source, name), joinPath(target, name), item),
        ),
      ),
    );
  }
  for (const { path, mode } of restricted.reverse()) await copier.setMode(path, mode);
}

export function checkRecursive(root: Item, path: Buffer, recursive: boolean): void {
  if (root.type === 'directory' && !recursive)
    throw new DirPathError('EISDIR', `${displayName(path)} is a directory; add -r`);
}

export function counting(
  progress: Progress,
): (source: AsyncIterable<Buffer>) => AsyncGenerator<Buffer> {
  return async function* (source) {
    for await (const bytes of source) {
      progress.bytes += bytes.length;
      yield bytes;
    }
  };
}
