import {
  type AclChange,
  changeAcl,
  changeOwnership,
  checkSetXattr,
  type OwnershipChange,
  SUPERUSER,
} from '../../core/filesystem/permissions.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import { JOURNAL_APPENDS } from '../../core/protocol/journal-operations.ts';
import { type XattrChange, xattrsAfter } from '../../core/protocol/xattr-operations.ts';
import type { Batch } from './batch.ts';
import type { Delegation } from './delegation.ts';
import type { Delegations } from './delegations.ts';
import type { LocalDirectory } from './local-directory.ts';
import type { LocalFile, LocalWrite, TimeChanges } from './local-file.ts';
import { DECLINED } from './signals.ts';

// The changes to a file or a directory itself that a journal makes without the servers. Each gives
// false if it has done nothing, and the servers must do it.

type Work<Node> = (delegation: Delegation, batch: Batch, node: Node) => void;
type Xattr = Omit<XattrChange, 'node'>;

async function changeNode<Node>(
  delegations: Delegations,
  find: (delegation: Delegation) => Node | undefined,
  work: Work<Node>,
): Promise<boolean> {
  const { usable } = delegations;
  if (!usable || !find(usable)) return false;
  const done = await delegations.change([], (delegation, batch) => {
    const node = find(delegation);
    if (!node) throw DECLINED;
    work(delegation, batch, node);
    return true;
  });
  return done ?? false;
}

/** Once a server has changed a file, the journal no longer knows the truth about it. */
async function changeFile(
  delegations: Delegations,
  id: number,
  work: Work<LocalFile>,
): Promise<boolean> {
  if (await changeNode(delegations, ({ tree }) => tree.files.get(id), work)) return true;
  delegations.leaveFile(id);
  return false;
}

function replaceData(
  { tree, supplies }: Delegation,
  batch: Batch,
  file: LocalFile,
  data: Buffer | undefined,
): void {
  if (!data) throw DECLINED;
  supplies.takeBytes(homeSlotOf(file.id), data.length);
  tree.setData(batch, file, data);
}

function append(
  { tree, supplies }: Delegation,
  batch: Batch,
  file: LocalFile,
  data: Buffer | undefined,
): void {
  if (!data?.length) throw DECLINED;
  // However short, a tail becomes a chunk, and takes the room of the smallest other one.
  const least = file.hasTail ? 0 : INLINE_BYTES + 1;
  supplies.takeBytes(homeSlotOf(file.id), Math.max(least, data.length));
  tree.append(batch, file, data);
}

export function write(
  delegations: Delegations,
  id: number,
  writes: LocalWrite[],
): Promise<boolean> {
  return changeFile(delegations, id, (delegation, batch, file) => {
    if (file.chunked && delegations.cluster.router.allows(JOURNAL_APPENDS))
      append(delegation, batch, file, file.asAppend(writes));
    else replaceData(delegation, batch, file, file.afterWrites(writes));
  });
}

export function truncate(delegations: Delegations, id: number, size: number): Promise<boolean> {
  return changeFile(delegations, id, (delegation, batch, file) =>
    replaceData(delegation, batch, file, file.afterTruncation(size)),
  );
}

export function setFileAttributes(
  delegations: Delegations,
  id: number,
  change: OwnershipChange & TimeChanges,
): Promise<boolean> {
  return changeFile(delegations, id, ({ tree }, batch, file) => {
    if (file.state.type === 'symlink' && change.mode !== undefined) throw DECLINED;
    tree.setFileAttributes(batch, file, change);
  });
}

export function setFileXattr(
  delegations: Delegations,
  id: number,
  change: Xattr,
): Promise<boolean> {
  return changeFile(delegations, id, ({ tree }, batch, file) => {
    checkSetXattr(SUPERUSER, file.state, change.name, 'file');
    tree.setFileXattrs(batch, file, xattrsAfter(file.xattrs, copyOf(change)));
  });
}

/** The caller has checked the feature level, here and for a directory. */
export function setFileAcl(
  delegations: Delegations,
  id: number,
  change: AclChange,
): Promise<boolean> {
  return changeFile(delegations, id, ({ tree }, batch, file) =>
    tree.setFileAcl(batch, file, change),
  );
}

function changeDirectory(
  delegations: Delegations,
  id: number,
  work: Work<LocalDirectory>,
): Promise<boolean> {
  return changeNode(delegations, ({ tree }) => tree.directories.get(id), work);
}

export function setDirectoryOwnership(
  delegations: Delegations,
  id: number,
  change: OwnershipChange,
): Promise<boolean> {
  return changeDirectory(delegations, id, ({ tree }, batch, directory) =>
    tree.changeDirectory(
      batch,
      directory,
      changeOwnership(SUPERUSER, directory.row, change, 'directory'),
    ),
  );
}

export function setDirectoryAcl(
  delegations: Delegations,
  id: number,
  change: AclChange,
): Promise<boolean> {
  return changeDirectory(delegations, id, ({ tree }, batch, directory) =>
    tree.changeDirectory(
      batch,
      directory,
      changeAcl(SUPERUSER, directory.row, change, 'directory'),
    ),
  );
}

export function setDirectoryXattr(
  delegations: Delegations,
  id: number,
  change: Xattr,
): Promise<boolean> {
  return changeDirectory(delegations, id, ({ tree }, batch, directory) => {
    checkSetXattr(SUPERUSER, directory.row, change.name, 'directory');
    tree.setDirectoryXattrs(batch, directory, xattrsAfter(directory.xattrs, copyOf(change)));
  });
}

/** The times lie with the entries, so this needs the directory's one shard and not its row. */
export function setDirectoryTimes(
  delegations: Delegations,
  id: number,
  changes: TimeChanges,
): Promise<boolean> {
  return changeNode(
    delegations,
    ({ tree }) => {
      const shard = tree.shard({ id, shard: 0 });
      return shard?.contents.end === HASH_END ? shard : undefined;
    },
    ({ tree }, batch, shard) => tree.setShardTimes(batch, shard, changes),
  );
}

/** The bytes of a request are slices that would keep a larger buffer alive. */
function copyOf({ name, value, exists }: Xattr): Xattr {
  return { name: Buffer.from(name), value: value && Buffer.from(value), exists };
}
