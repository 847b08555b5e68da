import { DirPathError, hasCode } from '../../core/errors.ts';
import { checkCreate } from '../../core/filesystem/permissions.ts';
import * as index from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { ParsedPath } from './paths.ts';
import { grantOf, isFile, ordinaryName, type Place, type Walker } from './walker.ts';

// Adding, removing and moving names. Servers enforce the rules; only what depends on a path's
// spelling is decided here.

async function exists({ cluster }: Walker, { directory, name, target }: Place): Promise<boolean> {
  try {
    return (
      target !== null ||
      Boolean(
        await cluster.call(mds.lookup, {
          directory: cluster.locate(directory, name as Buffer),
          name: name as Buffer,
          access: 0,
        }),
      )
    );
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return false;
    throw error;
  }
}

/** Where something other than a directory is to be created. */
async function freeName(
  walker: Walker,
  path: ParsedPath,
): Promise<{ directory: index.Directory; name: Buffer }> {
  const place = await walker.place(path);
  const name = ordinaryName(place);
  if (!name || place.target) throw new DirPathError('EEXIST');
  if (place.mustBeDirectory)
    throw new DirPathError((await exists(walker, place)) ? 'EEXIST' : 'ENOENT');
  return { directory: place.directory, name };
}

export async function mkdir(walker: Walker, path: ParsedPath, mode: number): Promise<void> {
  const place = await walker.place(path);
  const name = ordinaryName(place);
  if (!name || place.target) throw new DirPathError('EEXIST');
  await walker.cluster.call(index.mkdir, { directory: place.directory, name, mode });
}

export async function mkdirWithParents(
  walker: Walker,
  path: ParsedPath,
  mode: number,
): Promise<void> {
  const ensure = (): Promise<void> =>
    mkdir(walker, path, mode).catch(async (error) => {
      const existing =
        hasCode(error, 'EEXIST') && (await walker.exact.node(path, true).catch(() => undefined));
      if (!existing || isFile(existing)) throw error;
    });
  try {
    await ensure();
  } catch (error) {
    if (!hasCode(error, 'ENOENT') || path.steps.length < 2) throw error;
    // As `mkdir -p` does, the parents get what their owner needs to go on.
    await mkdirWithParents(walker, { ...path, steps: path.steps.slice(0, -1) }, mode | 0o300);
    await ensure();
  }
}

export async function symlink(walker: Walker, target: Buffer, path: ParsedPath): Promise<void> {
  const { directory, name } = await freeName(walker, path);
  await walker.cluster.call(mds.makeNode, {
    directory: walker.cluster.locate(directory, name),
    name,
    node: { type: 'symlink', target },
  });
}

export async function link(walker: Walker, existing: ParsedPath, path: ParsedPath): Promise<void> {
  const source = await walker.node(existing, false);
  const { directory, name } = await freeName(walker, path);
  if (isFile(source)) {
    await walker.cluster.call(mds.link, {
      directory: walker.cluster.locate(directory, name),
      name,
      file: grantOf(source),
    });
    return;
  }
  if (await exists(walker, { directory, name, target: null, mustBeDirectory: false }))
    throw new DirPathError('EEXIST');
  if (walker.caller.uid === source.uid) checkCreate(walker.caller, directory);
  throw new DirPathError('EPERM', 'a directory cannot have a hard link');
}

export async function remove(
  walker: Walker,
  path: ParsedPath,
  { isDirectory }: { isDirectory: boolean },
): Promise<void> {
  const place = await (isDirectory ? walker.exact : walker).place(path);
  const name = ordinaryName(place);
  if (!name && isDirectory) {
    // These are Linux's errors for removing "/", "." and "..".
    if (!place.name) throw new DirPathError('EBUSY');
    throw new DirPathError(place.name.length === 1 ? 'EINVAL' : 'ENOTEMPTY');
  }
  if (!name || (place.mustBeDirectory && !isDirectory && place.target))
    throw new DirPathError('EISDIR');
  if (place.mustBeDirectory && !isDirectory)
    throw new DirPathError((await exists(walker, place)) ? 'ENOTDIR' : 'ENOENT');
  await walker.cluster.call(place.target ? index.removeDirectory : mds.unlink, {
    directory: walker.cluster.locate(place.directory, name),
    name,
    isDirectory,
  });
}

export async function rename(
  walker: Walker,
  fromPath: ParsedPath,
  toPath: ParsedPath,
  { replace }: { replace: boolean },
): Promise<void> {
  const first = walker.place(fromPath);
  const second = walker.place(toPath);
  second.catch(() => {});
  const from = await first;
  const to = await second;
  const fromName = ordinaryName(from);
  const toName = ordinaryName(to);
  if (!fromName || !toName) throw new DirPathError(fromName && !replace ? 'EEXIST' : 'EBUSY');
  if (!from.target && (from.mustBeDirectory || to.mustBeDirectory)) {
    if (!(await exists(walker, from))) throw new DirPathError('ENOENT');
    throw new DirPathError(!replace && (await exists(walker, to)) ? 'EEXIST' : 'ENOTDIR');
  }
  const operation = from.target || to.target ? index.renameDirectory : mds.rename;
  const { cluster } = walker;
  await cluster.call(operation, {
    from: cluster.locate(from.directory, fromName),
    fromName,
    to: cluster.locate(to.directory, toName),
    toName,
    replace,
  });
}
