// The calls on names that only a mount makes, by path and as root.
import type { Cluster } from '../../client/cluster/cluster.ts';
import { writeRange } from '../../client/files/contents.ts';
import { parsePath } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import { clusterLevelOf, FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import { READ, SUPERUSER, WRITE } from '../../core/filesystem/permissions.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import * as operations from '../../core/protocol/name-operations.ts';
import type { Granted, Located } from '../../core/protocol/values.ts';

export const hasLinuxCalls = ({ tables }: Cluster): boolean =>
  clusterLevelOf(tables.latest) >= FEATURE_LEVELS.linux;

const walking = <T>(cluster: Cluster, work: (walker: Walker) => Promise<T>): Promise<T> =>
  new Walker(cluster, SUPERUSER, 'repeated').restarting(work);

export async function nameAt(walker: Walker, path: string) {
  const place = await walker.place(parsePath(path));
  const name = place.name as Buffer;
  return {
    directory: walker.cluster.locate(place.directory, name),
    name,
    isDirectory: !!place.target,
  };
}

export async function bothNames(walker: Walker, fromPath: string, toPath: string) {
  const from = await nameAt(walker, fromPath);
  const to = await nameAt(walker, toPath);
  return {
    tier: from.isDirectory || to.isDirectory ? ('index' as const) : ('mds' as const),
    names: { from: from.directory, fromName: from.name, to: to.directory, toName: to.name },
  };
}

export function exchange(cluster: Cluster, fromPath: string, toPath: string): Promise<unknown> {
  return walking(cluster, async (walker) => {
    const { tier, names } = await bothNames(walker, fromPath, toPath);
    return cluster.call(operations.exchange[tier], names);
  });
}

export function renameLeavingWhiteout(
  cluster: Cluster,
  fromPath: string,
  toPath: string,
  { replace = true, mode = 0 } = {},
): Promise<unknown> {
  return walking(cluster, async (walker) => {
    const { tier, names } = await bothNames(walker, fromPath, toPath);
    const whiteout = await unnamedIn(cluster, names.from, 'characterDevice', mode);
    return cluster.call(operations.whiteOut[tier], { ...names, replace, whiteout });
  });
}

export async function unnamedIn(
  cluster: Cluster,
  directory: Located,
  type: 'file' | 'characterDevice',
  mode: number,
): Promise<Granted> {
  const access = (READ | WRITE) as mds.Access;
  const { id, grant } = await cluster.call(operations.createUnnamed, {
    directory,
    type,
    mode,
    access,
  });
  return { id, grant };
}

/** Writes a file without a name, and links it. `beside` is a path in the directory to make it in. */
export function publish(
  cluster: Cluster,
  path: string,
  data: Buffer,
  { mode = 0o644, beside = path } = {},
): Promise<unknown> {
  return walking(cluster, async (walker) => {
    const file = await unnamedIn(cluster, (await nameAt(walker, beside)).directory, 'file', mode);
    await writeRange(cluster, file, 0, data);
    const { directory, name } = await nameAt(walker, path);
    return cluster.call(mds.link, { directory, name, file });
  });
}
