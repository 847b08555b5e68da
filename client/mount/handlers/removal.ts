import { clusterLevelOf, FEATURE_LEVELS } from '../../../core/cluster/feature-level.ts';
import * as index from '../../../core/protocol/index-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import { createUnnamed, exchange, whiteOut } from '../../../core/protocol/name-operations.ts';
import type { NameChange, Renaming } from '../../../core/protocol/values.ts';
import * as local from '../../journal/name-changes.ts';
import { type Handlers, nameAt, Refusal, type Request } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import type { Effect } from '../state/directory-stats.ts';
import type { MountParts } from '../state/parts.ts';

const RENAME_NOREPLACE = 1;
const RENAME_EXCHANGE = 2;
const RENAME_WHITEOUT = 4;

interface MountName {
  parent: DirectoryInode;
  name: Buffer;
}

const inKernel = ({ parent, name }: MountName): { parent: bigint; name: Buffer } => ({
  parent: parent.node,
  name,
});

const removed = (change: NameChange | null): Effect | undefined =>
  change ? { ...change, added: -1 } : undefined;
const arrived = (change: NameChange | null): Effect | undefined =>
  change ? { ...change, added: change.replaced ? 0 : 1 } : undefined;

/**
 * Removing and moving names. An MDS refuses those of directories, so a second try goes to the
 * index, which takes any.
 */
export function removalHandlers({
  cluster,
  inodes,
  kernelCache,
  delegations,
}: MountParts): Handlers {
  const hasOneName = (file: number): boolean => inodes.hasOneName(file);

  async function remove(
    { node, body }: Request,
    { isDirectory }: { isDirectory: boolean },
  ): Promise<undefined> {
    const parent = inodes.directory(node);
    const name = nameAt(body, 0);
    await kernelCache.changing(node, name, async () => {
      if (await local.remove(delegations, { parent, name }, { isDirectory, hasOneName }))
        return parent.stats.clear();
      const victim = inodes.at(parent, name);
      if (victim instanceof DirectoryInode) await delegations.leave([victim]);
      await parent.use((resolved, retried) => {
        const directory = cluster.locate(resolved, name);
        const operation = isDirectory || retried ? index.removeDirectory : mds.unlink;
        const call = (): Promise<NameChange> =>
          cluster.call(operation, { directory, name, isDirectory });
        return parent.stats.changing(directory, call, removed);
      });
    });
  }

  /**
   * Runs a call with the shards of both names, and again if one of them turns out to be stale. Only
   * a plain rename's result tells what it did to the directories' counts.
   */
  function onServers(
    from: MountName,
    to: MountName,
    call: (names: Omit<Renaming, 'replace'>, retried: boolean) => Promise<NameChange | null>,
    { isPlain }: { isPlain: boolean },
  ): Promise<unknown> {
    return from.parent.use(async (directory, retried) => {
      const target =
        from.parent === to.parent ? directory : (await to.parent.answer(retried)).result;
      const names = {
        from: cluster.locate(directory, from.name),
        fromName: from.name,
        to: cluster.locate(target, to.name),
        toName: to.name,
      };
      return from.parent.stats.changing(
        names.from,
        () =>
          to.parent.stats.changing(
            names.to,
            () => call(names, retried),
            isPlain ? arrived : undefined,
          ),
        isPlain ? removed : undefined,
      );
    });
  }

  const directoryAt = ({ parent, name }: MountName): DirectoryInode | undefined => {
    const inode = inodes.at(parent, name);
    return inode instanceof DirectoryInode ? inode : undefined;
  };

  function changedLocally(...names: MountName[]): void {
    for (const { parent } of names) parent.stats.clear();
  }

  async function move(from: MountName, to: MountName, replace: boolean): Promise<unknown> {
    const isDirectory = directoryAt(from) !== undefined;
    if (await local.rename(delegations, from, to, { replace, hasOneName }))
      return changedLocally(from, to);
    return onServers(
      from,
      to,
      (names, retried) =>
        cluster.call(isDirectory || retried ? index.renameDirectory : mds.rename, {
          ...names,
          replace,
        }),
      { isPlain: true },
    );
  }

  /** A whiteout that the rename does not use has no name, and the servers collect it. */
  async function moveLeavingWhiteout(
    from: MountName,
    to: MountName,
    replace: boolean,
    { uid, gid }: Request,
  ): Promise<unknown> {
    const isDirectory = directoryAt(from) !== undefined;
    await delegations.leave([from.parent, to.parent]);
    return onServers(
      from,
      to,
      async (names, retried) => {
        const { id, grant } = await cluster.call(createUnnamed, {
          directory: names.from,
          type: 'characterDevice',
          mode: 0,
          access: 0,
          creator: { uid, gid },
        });
        const operation = isDirectory || retried ? whiteOut.index : whiteOut.mds;
        return cluster.call(operation, { ...names, replace, whiteout: { id, grant } });
      },
      { isPlain: false },
    );
  }

  async function swap(from: MountName, to: MountName): Promise<unknown> {
    const hasDirectory = [from, to].some(directoryAt);
    if (await local.exchange(delegations, from, to, hasOneName)) return changedLocally(from, to);
    return onServers(
      from,
      to,
      (names, retried) =>
        cluster.call(hasDirectory || retried ? exchange.index : exchange.mds, names),
      { isPlain: false },
    );
  }

  async function rename(request: Request, namesAt: number, flags: number): Promise<undefined> {
    // The kernel has refused the flags that do not go together.
    const hasLevel = clusterLevelOf(cluster.tables.latest) >= FEATURE_LEVELS.linux;
    if (flags & ~(RENAME_NOREPLACE | (hasLevel ? RENAME_EXCHANGE | RENAME_WHITEOUT : 0)))
      throw new Refusal('EINVAL');
    const { node, body } = request;
    const from = { parent: inodes.directory(node), name: nameAt(body, namesAt) };
    const to = {
      parent: inodes.directory(body.readBigUInt64LE(0)),
      name: nameAt(body, namesAt + from.name.length + 1),
    };
    const swaps = (flags & RENAME_EXCHANGE) !== 0;
    const replace = !(flags & RENAME_NOREPLACE);
    const work = (): Promise<unknown> => {
      if (swaps) return swap(from, to);
      if (flags & RENAME_WHITEOUT) return moveLeavingWhiteout(from, to, replace, request);
      return move(from, to, replace);
    };
    const going = directoryAt(from);
    const coming = swaps ? directoryAt(to) : undefined;
    await kernelCache.changing(
      node,
      from.name,
      () => kernelCache.changing(to.parent.node, to.name, work, swaps ? inKernel(from) : undefined),
      inKernel(to),
    );
    if (swaps) inodes.exchanged(from.parent, from.name, to.parent, to.name);
    else inodes.renamed(from.parent, from.name, to.parent, to.name);
    if (going) going.parent = to.parent.id;
    if (coming) coming.parent = from.parent.id;
  }

  return {
    unlink: (request) => remove(request, { isDirectory: false }),
    rmdir: (request) => remove(request, { isDirectory: true }),
    rename: (request) => rename(request, 8, 0),
    rename2: (request) => rename(request, 16, request.body.readUInt32LE(8)),
  };
}
