import { DirPathError } from '../../core/errors.ts';
import {
  type Creator,
  kindOf,
  newOwnership,
  SUPERUSER,
} from '../../core/filesystem/permissions.ts';
import { packShards } from '../../core/filesystem/shards.ts';
import { MAX_LINKS } from '../../core/limits.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import { MAX_DIRECTORIES_AT_ONCE } from '../../core/protocol/journal-operations.ts';
import type { File } from '../../core/protocol/mds-operations.ts';
import type { Delegation } from './delegation.ts';
import type { Delegations, DirectoryRef } from './delegations.ts';
import { type LocalEntry, nameOf, textOf } from './local-directory.ts';
import type { NewFile } from './local-file.ts';
import type { Emptied, LocalName } from './local-tree.ts';
import { DECLINED, Missing } from './signals.ts';

// The changes to names that a journal makes without the servers. The caller has checked
// permissions. Each gives undefined if it has done nothing, and the servers must do it. That is
// also so for the errors that a kernel normally finds first.

/** Each directory that a program has removed lets a delegation take this many ahead of it. */
const AHEAD_PER_REMOVAL = 8;
/** Few enough that the lease on their files' details lasts until the removal is there. */
const MAX_AHEAD = MAX_DIRECTORIES_AT_ONCE / 2;
const NO_GRANT = Buffer.alloc(0);

export interface Name {
  parent: DirectoryRef;
  name: Buffer;
}

/** Whether a file has no name but the one that is being changed, as far as the caller knows. */
export type HasOneName = (file: number) => boolean;

const entryAt = ({ shard, text }: LocalName): LocalEntry | undefined => shard.entries.get(text);

function nameIn(
  delegations: Delegations,
  delegation: Delegation,
  directory: Directory,
  name: Buffer,
  options?: { takesName: boolean },
): LocalName {
  const shard = delegations.shardFor(
    delegation,
    delegations.cluster.locate(directory, name),
    options,
  );
  if (!shard.answersFor(name)) throw DECLINED;
  return { shard, text: textOf(name) };
}

const aheadOf = ({ removedDirectories }: Delegation): number =>
  Math.min(MAX_AHEAD, 1 + AHEAD_PER_REMOVAL * removedDirectories);

/** The removal would end others' leases on the directory anyway, and most likely on the next ones. */
async function takeForRemoval(
  delegation: Delegation,
  parent: Directory,
  name: Buffer,
  id: number,
): Promise<boolean> {
  const hasInsisted = delegation.insists;
  if (await delegation.takeDirectories(parent, name, id, aheadOf(delegation))) return true;
  delegation.insists = true;
  return !hasInsisted && delegation.takeDirectories(parent, name, id, aheadOf(delegation));
}

/** If the name is a directory's, that must be delegated, and empty. */
function emptiedAt(
  delegations: Delegations,
  delegation: Delegation,
  parent: Directory,
  at: LocalName,
): Emptied | undefined {
  const entry = entryAt(at);
  if (entry?.type !== 'directory') return undefined;
  const { id } = entry;
  const directory = delegation.tree.directories.get(id);
  if (!directory) {
    if (delegations.isResting(id)) throw DECLINED;
    throw new Missing(takeForRemoval(delegation, parent, nameOf(at.text), id));
  }
  const shard = delegations.shardFor(delegation, delegations.cluster.locate(directory.row, 0));
  if (shard.entries.size > 0) throw new DirPathError('ENOTEMPTY');
  return { directory, shard };
}

/** Others can see the link count and change time of such a file under its other names. */
function isSeenElsewhere(
  { tree }: Delegation,
  entry: LocalEntry | undefined,
  hasOneName: HasOneName,
): boolean {
  return (
    !!entry && entry.type !== 'directory' && !tree.files.has(entry.id) && !hasOneName(entry.id)
  );
}

/**
 * For a program that is removing a tree, and is about to enter this directory. It gets the
 * directories that will be next in the same few calls.
 */
export async function takeAhead(
  delegations: Delegations,
  parent: Directory,
  name: Buffer,
  id: number,
): Promise<void> {
  const delegation = delegations.usable;
  if (!delegation?.isRemoving || delegation.removedDirectories === 0) return;
  if (delegations.isResting(id)) return;
  if (delegation.tree.directories.has(id)) delegation.keepAhead(parent, name, aheadOf(delegation));
  else if (!(await delegation.takeDirectories(parent, name, id, aheadOf(delegation))))
    delegation.isRemoving = false;
}

export function makeFile(
  delegations: Delegations,
  { parent, name }: Name,
  made: Omit<NewFile, 'uid' | 'gid'>,
  creator: Creator,
): Promise<File | undefined> {
  return delegations.change([parent], (delegation, batch, [directory]) => {
    const at = nameIn(delegations, delegation, directory as Directory, name);
    if (entryAt(at)) throw DECLINED;
    const ownership = newOwnership(
      SUPERUSER,
      directory as Directory,
      made.mode,
      kindOf(made.type),
      creator,
    );
    const granted = delegation.supplies.takeFile(at.shard.at.slot, made.data.length);
    delegation.isRemoving = false;
    return delegation.tree.makeFile(batch, at, granted, { ...made, ...ownership }).describe();
  });
}

export function makeDirectory(
  delegations: Delegations,
  { parent, name }: Name,
  mode: number,
  creator: Creator,
): Promise<Directory | undefined> {
  return delegations.change([parent], (delegation, batch, [directory]) => {
    const at = nameIn(delegations, delegation, directory as Directory, name);
    if (entryAt(at)) throw new DirPathError('EEXIST');
    const ownership = newOwnership(SUPERUSER, directory as Directory, mode, 'directory', creator);
    const { id, slot } = delegation.supplies.takeDirectory(directory as Directory);
    const slotCount = delegations.cluster.table('mds').slots.length;
    const shards = packShards(id, [{ start: 0, slot }], slotCount);
    const made = { id, grant: NO_GRANT, ...ownership, shards, hasXattrs: false };
    delegation.isRemoving = false;
    return delegation.tree.makeDirectory(batch, at, made, slot).row;
  });
}

/** Only for a file that the journal made: others may be looking at any other. */
export async function link(
  delegations: Delegations,
  { parent, name }: Name,
  id: number,
): Promise<true | undefined> {
  const linked =
    delegations.usable?.tree.files.has(id) &&
    (await delegations.change([parent], (delegation, batch, [directory]) => {
      const at = nameIn(delegations, delegation, directory as Directory, name);
      const file = delegation.tree.files.get(id);
      if (entryAt(at) || !file || file.nlink >= MAX_LINKS) throw DECLINED;
      delegation.tree.link(batch, at, file);
      return true as const;
    }));
  if (linked) return true;
  delegations.leaveFile(id);
  await delegations.leave([parent]);
  return undefined;
}

export async function remove(
  delegations: Delegations,
  { parent, name }: Name,
  { isDirectory, hasOneName }: { isDirectory: boolean; hasOneName: HasOneName },
): Promise<true | undefined> {
  const done = await delegations.change([parent], (delegation, batch, [directory]) => {
    const at = nameIn(delegations, delegation, directory as Directory, name, { takesName: true });
    const entry = entryAt(at);
    if (!entry || (entry.type === 'directory') !== isDirectory) throw DECLINED;
    const emptied = emptiedAt(delegations, delegation, directory as Directory, at);
    const mustWait = isSeenElsewhere(delegation, entry, hasOneName);
    delegation.tree.remove(batch, at, emptied);
    delegation.isRemoving = true;
    if (emptied) delegation.removedDirectories++;
    else delegation.prefetcher.countChange();
    return { mustWait };
  });
  if (done?.mustWait) await delegations.flush();
  return done && true;
}

/** Only of the directories that it made does a journal know all that is below them. */
function canMove({ tree }: Delegation, { type, id }: LocalEntry, into: Directory): boolean {
  if (type !== 'directory') return true;
  return tree.directories.get(id)?.parent !== undefined && !tree.isWithin(into.id, id);
}

export async function rename(
  delegations: Delegations,
  source: Name,
  target: Name,
  { replace, hasOneName }: { replace: boolean; hasOneName: HasOneName },
): Promise<true | undefined> {
  const parents = [source.parent, target.parent];
  const done = await delegations.change(parents, (delegation, batch, directories) => {
    const [fromDirectory, toDirectory] = directories as [Directory, Directory];
    const { tree } = delegation;
    const from = nameIn(delegations, delegation, fromDirectory, source.name, { takesName: true });
    const moved = entryAt(from);
    if (!(moved && canMove(delegation, moved, toDirectory))) throw DECLINED;
    const isDirectory = moved.type === 'directory';
    const to = nameIn(delegations, delegation, toDirectory, target.name);
    const replaced = entryAt(to);
    if (replaced && !replace) throw new DirPathError('EEXIST');
    if (replaced && ((replaced.type === 'directory') !== isDirectory || replaced.id === moved.id))
      throw DECLINED;
    const emptied = emptiedAt(delegations, delegation, toDirectory, to);
    const mustWait = [moved, replaced].some((entry) =>
      isSeenElsewhere(delegation, entry, hasOneName),
    );
    tree.rename(batch, from, to, emptied);
    if (!tree.files.has(moved.id)) delegation.prefetcher.addEntry(to.shard, to.text, moved);
    delegation.isRemoving = false;
    delegation.prefetcher.countChange();
    return { mustWait };
  });
  if (done?.mustWait) await delegations.flush();
  return done && true;
}

export async function exchange(
  delegations: Delegations,
  source: Name,
  target: Name,
  hasOneName: HasOneName,
): Promise<true | undefined> {
  const parents = [source.parent, target.parent];
  const done = await delegations.change(parents, (delegation, batch, directories) => {
    const [fromDirectory, toDirectory] = directories as [Directory, Directory];
    const from = nameIn(delegations, delegation, fromDirectory, source.name);
    const going = entryAt(from);
    if (!(going && canMove(delegation, going, toDirectory))) throw DECLINED;
    const to = nameIn(delegations, delegation, toDirectory, target.name);
    const coming = entryAt(to);
    if (!(coming && canMove(delegation, coming, fromDirectory))) throw DECLINED;
    if (coming.id === going.id) throw DECLINED;
    const mustWait = [going, coming].some((entry) =>
      isSeenElsewhere(delegation, entry, hasOneName),
    );
    delegation.tree.exchange(batch, from, to);
    delegation.isRemoving = false;
    return { mustWait };
  });
  if (done?.mustWait) await delegations.flush();
  return done && true;
}
