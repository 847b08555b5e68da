import * as index from '../../../core/protocol/index-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import type { NameChange } from '../../../core/protocol/values.ts';
import * as local from '../../journal/name-changes.ts';
import { type Handlers, nameAt, Refusal, type Request } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import type { Effect } from '../state/directory-stats.ts';
import type { MountParts } from '../state/parts.ts';

const RENAME_NOREPLACE = 1;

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

  async function rename(
    { node, body }: Request,
    namesAt: number,
    flags: number,
  ): Promise<undefined> {
    if (flags & ~RENAME_NOREPLACE) throw new Refusal('EINVAL');
    const source = inodes.directory(node);
    const target = inodes.directory(body.readBigUInt64LE(0));
    const fromName = nameAt(body, namesAt);
    const toName = nameAt(body, namesAt + fromName.length + 1);
    const moved = inodes.at(source, fromName);
    const isDirectory = moved instanceof DirectoryInode;
    const moveOnServers = (): Promise<unknown> =>
      source.use(async (directory, retried) => {
        const from = cluster.locate(directory, fromName);
        const to = cluster.locate(
          source === target ? directory : (await target.answer(retried)).result,
          toName,
        );
        const operation = isDirectory || retried ? index.renameDirectory : mds.rename;
        const args = { from, fromName, to, toName, replace: flags === 0 };
        return source.stats.changing(
          from,
          () => target.stats.changing(to, () => cluster.call(operation, args), arrived),
          removed,
        );
      });
    const move = async (): Promise<unknown> => {
      const from = { parent: source, name: fromName };
      const to = { parent: target, name: toName };
      if (!(await local.rename(delegations, from, to, { replace: flags === 0, hasOneName })))
        return moveOnServers();
      source.stats.clear();
      return target.stats.clear();
    };
    const replace = (): Promise<unknown> => kernelCache.changing(target.node, toName, move);
    await kernelCache.changing(node, fromName, replace, { parent: target.node, name: toName });
    inodes.renamed(source, fromName, target, toName);
    if (isDirectory) moved.parent = target.id;
  }

  return {
    unlink: (request) => remove(request, { isDirectory: false }),
    rmdir: (request) => remove(request, { isDirectory: true }),
    rename: (request) => rename(request, 8, 0),
    rename2: (request) => rename(request, 16, request.body.readUInt32LE(8)),
  };
}
