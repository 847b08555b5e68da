import { DirPathError, hasCode } from '../../../core/errors.ts';
import type { Directory } from '../../../core/protocol/index-operations.ts';
import type * as mds from '../../../core/protocol/mds-operations.ts';
import type { GrantedFile } from '../../../core/protocol/values.ts';
import { type Answer, type Caching, NEVER_VALID, type Validity } from '../../cluster/cache.ts';
import { entryReply } from '../kernel/replies.ts';
import { type Finish, type Handlers, nameAt } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import { type FetchedFile, fetchFile } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';

/** For this long after a small file was read, a lookup also fetches the file's bytes. */
const READING_MS = 100;

export function lookupHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, kernelCache } = parts;

  async function asDirectory(
    parent: DirectoryInode,
    name: Buffer,
    answer: Answer<Directory>,
  ): Promise<Finish> {
    const inode = inodes.directoryById(answer.result.id);
    const { attributes, validity } = await inode.attributes();
    if (attributes.nlink === 0) throw new DirPathError('ESTALE');
    return () => {
      inodes.countDirectory(inode, parent, name);
      const validMs = kernelCache.allowAttributes(inode.node, validity);
      return entryReply({ attributes, validMs }, kernelCache.allowName(parent.node, name, answer));
    };
  }

  async function asFile(
    parent: DirectoryInode,
    directory: Directory,
    name: Buffer,
    fresh: boolean,
  ): Promise<Finish> {
    const askedAt = cluster.environment.clock.monotonicMs();
    // Where this mount is making changes, the next one is likely to be to this name, and would only
    // recall its lease.
    const leasing = parent.stats.isBusy ? 'repeated' : 'eager';
    const { found, validity, key } = await look(directory, name, fresh ? 'none' : leasing);
    if (!found) return () => entryReply(null, kernelCache.allowName(parent.node, name, validity));
    const likelyNext = (): GrantedFile[] =>
      parts.delegations.of(cluster.locate(directory, name))?.likelyUnlinked(found) ?? [];
    const fetched: FetchedFile =
      'attributes' in found
        ? { file: found, validity, askedAt, key }
        : await fetchFile(parts, found, { fresh, likelyNext });
    return () => {
      const shown = inodes.countFile(fetched.file, parent, name).show(fetched);
      return entryReply(shown, kernelCache.allowName(parent.node, name, validity));
    };
  }

  async function look(
    directory: Directory,
    name: Buffer,
    caching: Caching,
  ): Promise<{ found: mds.Found | null; validity: Validity; key?: string }> {
    const at = cluster.locate(directory, name);
    await parts.delegations.taking(at);
    const own = caching === 'none' ? undefined : parts.delegations.of(at, name)?.find(name);
    if (own === 'directory') throw new DirPathError('ERESTART');
    if (own !== undefined) return { found: own, validity: NEVER_VALID };
    const withData =
      cluster.environment.clock.monotonicMs() - parts.smallReadAt < READING_MS || undefined;
    const { answer, key } = await cluster.lookups.find(directory, name, {
      access: parts.access,
      caching,
      withData,
    });
    return { found: answer.failed ? null : answer.result, validity: answer, key };
  }

  async function find(parent: DirectoryInode, name: Buffer, fresh: boolean): Promise<Finish> {
    const cached = fresh ? undefined : parent.cachedSubdirectory(name);
    // What was a directory most likely still is, and its MDS would only send us to the index.
    const known =
      cached ??
      (inodes.at(parent, name) instanceof DirectoryInode && (await parent.subdirectory(name)));
    if (known) return asDirectory(parent, name, known);
    try {
      return await asFile(parent, (await parent.resolve(fresh)).result, name, fresh);
    } catch (error) {
      const subdirectory = hasCode(error, 'ERESTART') && (await parent.subdirectory(name));
      if (!subdirectory) throw error;
      return asDirectory(parent, name, subdirectory);
    }
  }

  return {
    lookup({ node, body }) {
      const parent = inodes.directory(node);
      const name = nameAt(body, 0);
      return cluster.restarting((attempt) => find(parent, name, attempt > 0));
    },
  };
}
