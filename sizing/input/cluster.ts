import type { Cluster } from '../../client/cluster/cluster.ts';
import { type DirectoryEntry, pagesOf } from '../../client/files/listing.ts';
import { type ParsedPath, parsePath, pathIn } from '../../client/files/paths.ts';
import { Walker } from '../../client/files/walker.ts';
import type { User } from '../../client/library/client.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { Origin } from '../model/strategy.ts';
import { type Entry, Tree } from '../model/tree.ts';
import { shownPath } from './paths.ts';
import type { Progress, Source } from './source.ts';

const PARALLEL_DIRECTORIES = 32;

interface Contents {
  directory: Directory;
  entries: DirectoryEntry[];
}

/** Undefined if it has gone since its parent was listed. */
async function contentsOf(
  walker: Walker,
  parsed: ParsedPath,
  entry: Entry,
): Promise<Contents | undefined> {
  try {
    const directory = await walker.restarting((current) => current.directory(parsed));
    const entries: DirectoryEntry[] = [];
    // A file's id names the slot of its attributes, which a change of shards leaves behind.
    const options = { attributes: directory.shards !== null, first: directory };
    for await (const { page } of pagesOf(walker, directory.id, options))
      entries.push(...page.entries);
    return { directory, entries };
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined;
    if (!hasCode(error, 'EACCES')) throw error;
    throw new DirPathError(
      'EACCES',
      `cannot list ${shownPath(entry.path)}: permission denied; run this as root`,
    );
  }
}

/**
 * The tree with its real ids and shards, and the table that places them. The cluster may be in use.
 */
export async function readCluster(
  cluster: Cluster,
  user: User,
  progress: Progress = () => {},
): Promise<Source> {
  const walker = new Walker(cluster, { groups: [], ...user });
  const tree = new Tree();
  const origin: Origin = { table: cluster.table('mds'), shards: new Map(), homes: new Map() };
  const seen = new Set<number>();
  const queue: Entry[] = [tree.root];

  const adopt = (parent: Entry, { directory, entries }: Contents): void => {
    // One that is moved meanwhile can turn up twice.
    if (seen.has(directory.id)) return;
    seen.add(directory.id);
    tree.makeDirectory(parent, directory.id);
    // The root of a confined key has an id like any other.
    parent.directoryId = directory.id;
    if (directory.shards) origin.shards.set(parent, shardsOf(directory, origin.table.slots.length));
    for (const { name, type, attributes } of entries) {
      const entry = tree.add(parent, name.toString('latin1'));
      if (type === 'directory') queue.push(entry);
      else if (attributes) origin.homes.set(entry, homeSlotOf(attributes.id));
    }
  };

  let done = 0;
  while (done < queue.length) {
    const batch = queue.slice(done, done + PARALLEL_DIRECTORIES);
    const read = new Map<Entry, Contents | undefined>();
    await forEachParallel(batch, PARALLEL_DIRECTORIES, async (entry) => {
      const parsed = entry.isRoot
        ? parsePath('/')
        : pathIn(entry.parent.directoryId, Buffer.from(entry.name, 'latin1'));
      read.set(entry, await contentsOf(walker, parsed, entry));
    });
    // In the order asked, so that the same cluster gives the same plan.
    for (const entry of batch) {
      const contents = read.get(entry);
      if (contents) adopt(entry, contents);
    }
    done += batch.length;
    progress(`read ${tree.size} entries`);
  }

  origin.table = cluster.table('mds');
  const unsettled = origin.table.members.find(({ state }) => state !== 'active');
  if (unsettled)
    throw new DirPathError(
      'EAGAIN',
      `${unsettled.name} is ${unsettled.state}; plan once the cluster has settled`,
    );
  return { kind: 'cluster', tree, prefix: [], origin };
}
