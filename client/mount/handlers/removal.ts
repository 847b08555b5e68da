import * as index from '../../../core/protocol/index-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import type { NameChange } from '../../../core/protocol/values.ts';
import { type Handlers, nameAt, Refusal, type Request } from '../kernel/request.ts';
import type { Effect } from '../state/directory-stats.ts';
import { FileInode } from '../state/file-inode.ts';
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
  async function remove(
    { node, body }: Request,
    { isDirectory }: { isDirectory: boolean },
  ): Promise<undefined> {
    const parent = inodes.directory(node);
    const name = nameAt(body, 0);
    await kernelCache.changing(node, name, () =>
      parent.use((resolved, retried) => {
        const directory = cluster.locate(resolved, name);
        const operation = isDirectory || retried ? index.removeDirectory : mds.unlink;
        const file = isDirectory || retried ? undefined : inodes.at(parent, name);
        return parent.stats.changing(
          directory,
          () =>
            file instanceof FileInode && file.last.nlink === 1 && file.handles.size === 0
              ? delegations.unlink(directory, name, file.granted.id)
              : cluster.call(operation, { directory, name, isDirectory }),
          removed,
        );
      }),
    );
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
    const moved = source.cachedSubdirectory(fromName)?.result;
    const move = (): Promise<unknown> =>
      source.use(async (directory, retried) => {
        const from = cluster.locate(directory, fromName);
        const to = cluster.locate(
          source === target ? directory : (await target.resolve(retried)).result,
          toName,
        );
        const operation = moved || retried ? index.renameDirectory : mds.rename;
        const args = { from, fromName, to, toName, replace: flags === 0 };
        return source.stats.changing(
          from,
          () => target.stats.changing(to, () => cluster.call(operation, args), arrived),
          removed,
        );
      });
    const replace = (): Promise<unknown> => kernelCache.changing(target.node, toName, move);
    await kernelCache.changing(node, fromName, replace, { parent: target.node, name: toName });
    inodes.renamed(source, fromName, target, toName);
    if (moved) inodes.directoryById(moved.id).parent = target.id;
  }

  return {
    unlink: (request) => remove(request, { isDirectory: false }),
    rmdir: (request) => remove(request, { isDirectory: true }),
    rename: (request) => rename(request, 8, 0),
    rename2: (request) => rename(request, 16, request.body.readUInt32LE(8)),
  };
}
