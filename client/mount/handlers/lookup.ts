import { DirPathError, hasCode } from '../../../core/errors.ts';
import { hashName } from '../../../core/filesystem/placement.ts';
import type { Directory } from '../../../core/protocol/index-operations.ts';
import type { GrantedFile } from '../../../core/protocol/values.ts';
import type { Validity } from '../../cluster/cache.ts';
import { textOf } from '../../journal/local-directory.ts';
import { takeAhead } from '../../journal/name-changes.ts';
import { entryReply } from '../kernel/replies.ts';
import { type Finish, type Handlers, nameAt } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import { type FetchedFile, fetchFile, listedFile } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';

/** For this long after a small file was read, a lookup also fetches the file's bytes. */
const READING_MS = 100;

export function lookupHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, kernelCache, delegations, listings } = parts;

  async function asDirectory(
    parent: DirectoryInode,
    name: Buffer,
    { id }: { id: number },
    ofName: Validity,
  ): Promise<Finish> {
    const inode = inodes.directoryById(id);
    const { attributes, validity } = await inode.attributes();
    if (attributes.nlink === 0) throw new DirPathError('ESTALE');
    return () => {
      inodes.countDirectory(inode, parent, name);
      const validMs = kernelCache.allowAttributes(inode.node, validity);
      return entryReply({ attributes, validMs }, kernelCache.allowName(parent.node, name, ofName));
    };
  }

  const asAbsent =
    (parent: DirectoryInode, name: Buffer, ofName: Validity): Finish =>
    () =>
      entryReply(null, kernelCache.allowName(parent.node, name, ofName));

  const asFile =
    (parent: DirectoryInode, name: Buffer, fetched: FetchedFile, ofName: Validity): Finish =>
    () => {
      const shown = inodes.countFile(fetched.file, parent, name).show(fetched);
      return entryReply(shown, kernelCache.allowName(parent.node, name, ofName));
    };

  async function askShard(
    parent: DirectoryInode,
    directory: Directory,
    name: Buffer,
    fresh: boolean,
  ): Promise<Finish> {
    const askedAt = cluster.environment.clock.monotonicMs();
    // Where this mount is making changes, the next one is likely to be to this name, and would only
    // recall its lease.
    const leasing = parent.stats.isBusy ? 'repeated' : 'eager';
    const { answer, key } = await cluster.lookups.find(directory, name, {
      access: parts.access,
      caching: fresh ? 'none' : leasing,
      withData: askedAt - parts.smallReadAt < READING_MS || undefined,
    });
    if (answer.failed) return asAbsent(parent, name, answer);
    const found = answer.result;
    const fetched =
      'attributes' in found
        ? { file: found, validity: answer, askedAt, key }
        : await fetchFile(parts, found, { fresh });
    return asFile(parent, name, fetched, answer);
  }

  /**
   * Undefined if the name's shard is not delegated, or if only the index knows what it leads to.
   */
  async function findLocally(parent: DirectoryInode, name: Buffer): Promise<Finish | undefined> {
    const { usable } = delegations;
    await usable?.taking(parent.id);
    if (!usable?.tree.shards.has(parent.id)) return undefined;
    const directory = parent.local?.row ?? (await parent.resolve());
    const shard = usable.tree.shard(cluster.locate(directory, name));
    if (!(shard?.answersFor(name) && usable.isUsable)) return undefined;
    const ofName = usable.validity();
    const entry = shard.entries.get(textOf(name));
    if (!entry) return asAbsent(parent, name, ofName);
    const { id, grant } = entry;
    if (grant) {
      const likelyNext = (isWanted: (file: number) => boolean): GrantedFile[][] =>
        usable.prefetcher.after(id, shard, isWanted);
      const file = { id, grant, directory: parent.id };
      return asFile(
        parent,
        name,
        await fetchFile(parts, file, { fresh: false, likelyNext }),
        ofName,
      );
    }
    await takeAhead(delegations, directory, name, id);
    const row = usable.tree.directories.get(id)?.row;
    if (row) return asDirectory(parent, name, row, ofName);
    const known = parent.cachedSubdirectory(name) ?? (await parent.subdirectory(name));
    return known && asDirectory(parent, name, known.result, known);
  }

  /** Undefined if the directory's listing is not to be had. */
  async function findListed(parent: DirectoryInode, name: Buffer): Promise<Finish | undefined> {
    const listing = await listings.forLookup(parent.id);
    if (!listing) return undefined;
    const { ofNames } = listing;
    const hash = hashName(name);
    const record = listing.find(hash, name);
    if (!record) return asAbsent(parent, name, ofNames);
    const [, type, id] = record;
    if (type === 'directory') return asDirectory(parent, name, { id }, ofNames);
    const found = listing.describe(record);
    const fetched =
      'attributes' in found
        ? listedFile(parts, listing, hash, found)
        : await fetchFile(parts, found, { fresh: false });
    return asFile(parent, name, fetched, ofNames);
  }

  async function find(parent: DirectoryInode, name: Buffer, fresh: boolean): Promise<Finish> {
    const held = !fresh && ((await findLocally(parent, name)) ?? (await findListed(parent, name)));
    if (held) return held;
    const cached = fresh ? undefined : parent.cachedSubdirectory(name);
    // What was a directory most likely still is, and its MDS would only send us to the index.
    const known =
      cached ??
      (inodes.at(parent, name) instanceof DirectoryInode && (await parent.subdirectory(name)));
    if (known) return asDirectory(parent, name, known.result, known);
    try {
      return await askShard(parent, (await parent.answer(fresh)).result, name, fresh);
    } catch (error) {
      const subdirectory = hasCode(error, 'ERESTART') && (await parent.subdirectory(name));
      if (!subdirectory) throw error;
      return asDirectory(parent, name, subdirectory.result, subdirectory);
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
