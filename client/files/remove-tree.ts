import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { unlink } from '../../core/protocol/mds-operations.ts';
import { pagesOf } from './listing.ts';
import { remove } from './names.ts';
import { type ParsedPath, pathIn } from './paths.ts';
import { ordinaryName, type Walker } from './walker.ts';

const PARALLEL_FILES = 32;
/** By depth; deeper levels go one directory at a time, which bounds the whole. */
const PARALLEL_DIRECTORIES = [4, 4];

export function ignoreMissing(error: unknown): void {
  if (!hasCode(error, 'ENOENT')) throw error;
}

async function clear(walker: Walker, id: number, depth: number): Promise<void> {
  const removeChild = (name: Buffer): Promise<void> =>
    removeTree(walker, pathIn(id, name), depth + 1).catch(ignoreMissing);
  for await (const { page, directory } of pagesOf(walker, id, { attributes: false })) {
    const { entries } = page;
    const files = entries.filter(({ type }) => type !== 'directory');
    await forEachParallel(files, PARALLEL_FILES, ({ name }) =>
      walker.cluster
        .call(unlink, {
          directory: walker.cluster.locate(directory, name),
          name,
          isDirectory: false,
        })
        .then(
          () => {},
          (error) =>
            hasCode(error, 'ERESTART', 'EKEYEXPIRED') ? removeChild(name) : ignoreMissing(error),
        ),
    );
    const directories = entries.filter(({ type }) => type === 'directory');
    await forEachParallel(directories, PARALLEL_DIRECTORIES[depth] ?? 1, ({ name }) =>
      removeChild(name),
    );
  }
}

/**
 * Goes by directory ids, so it follows no symbolic link, not even one swapped in meanwhile, and has
 * no depth limit.
 */
export async function removeTree(walker: Walker, path: ParsedPath, depth = 0): Promise<void> {
  const { cluster } = walker;
  const place = await cluster.restarting(() => walker.place(path));
  if (!ordinaryName(place)) throw new DirPathError('EINVAL', 'refusing to remove "/", "." or ".."');
  const removeItself = (): Promise<void> =>
    cluster.restarting(() => remove(walker, path, { isDirectory: place.target !== null }));
  try {
    // An empty directory can go without being readable.
    await removeItself();
  } catch (error) {
    if (!place.target || !hasCode(error, 'ENOTEMPTY')) throw error;
    await clear(walker, place.target.id, depth);
    await removeItself();
  }
}
