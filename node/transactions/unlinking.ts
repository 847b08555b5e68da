import { DirPathError } from '../../core/errors.ts';
import {
  checkAccess,
  checkCreate,
  checkRemove,
  type Ownership,
  WRITE,
} from '../../core/filesystem/permissions.ts';
import { isWhiteout } from '../../core/protocol/name-operations.ts';
import type { NameChange } from '../../core/protocol/values.ts';
import type { EntryAddress } from '../schema/transaction-values.ts';
import type { Entry, Place, ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import type { Transaction } from './transaction.ts';

// Removing and renaming, with Linux's errors in Linux's order. The index runs them when a directory
// is involved, and an MDS otherwise.

export interface Name {
  parent: DirectoryGrant;
  entry: EntryAddress;
}

/** A directory, and where it goes. */
export interface Move extends Place {
  directory: number;
}

/** What only the index knows. */
export interface Tree {
  ownershipOf(directory: number): Ownership;
  shardsOf(directory: number): ShardAddress[];
  isWithin(directory: number, ancestor: number): boolean;
  remove(directory: number): void;
  move(moves: Move[]): void;
}

function needTree(tree: Tree | undefined): Tree {
  if (!tree) throw new DirPathError('ERESTART', 'the name has become a directory');
  return tree;
}

function checkDelete(
  transaction: Transaction,
  { parent }: Name,
  victim: Entry,
  isDirectory: boolean,
  tree?: Tree,
): void {
  const victimIsDirectory = victim.type === 'directory';
  // An entry whose file was lost has no owner to protect.
  const owner = victimIsDirectory
    ? needTree(tree).ownershipOf(victim.id)
    : (transaction.file(victim.id) ?? parent);
  checkRemove(parent.caller, parent, owner);
  if (isDirectory !== victimIsDirectory) throw new DirPathError(isDirectory ? 'ENOTDIR' : 'EISDIR');
}

/** Lets go of what an entry named. The entry itself is the caller's to change. */
function release(transaction: Transaction, victim: Entry, tree?: Tree): void {
  if (victim.type !== 'directory') {
    transaction.change({ kind: 'links', file: victim.id, by: -1 });
    return;
  }
  const shards = needTree(tree).shardsOf(victim.id);
  transaction.need(...shards.map((shard) => ({ kind: 'emptiness', ...shard }) as const));
  for (const shard of shards) {
    if (!transaction.read({ kind: 'emptiness', ...shard })) throw new DirPathError('ENOTEMPTY');
    transaction.change({ kind: 'shard', ...shard, header: null });
  }
  needTree(tree).remove(victim.id);
}

export function remove(
  transaction: Transaction,
  at: Name,
  isDirectory: boolean,
  tree?: Tree,
): NameChange {
  const victim = transaction.entry(at.entry);
  if (!victim) throw new DirPathError('ENOENT');
  checkDelete(transaction, at, victim, isDirectory, tree);
  release(transaction, victim, tree);
  transaction.change({ kind: 'entry', ...at.entry, before: victim, after: null });
  return { timeNs: transaction.batch.nowNs, isDirectory, replaced: false };
}

/** Reserves both names, and gives what they lead to. */
function readBoth(transaction: Transaction, from: Name, to: Name): [Entry, Entry | null] {
  if (from.parent.volume !== to.parent.volume) throw new DirPathError('EXDEV');
  transaction.need({ kind: 'entry', ...from.entry }, { kind: 'entry', ...to.entry });
  const source = transaction.entry(from.entry);
  const target = transaction.entry(to.entry);
  if (!source) throw new DirPathError('ENOENT');
  return [source, target];
}

const isSame = (a: Entry, b: Entry | null): boolean => a.id === b?.id && a.type === b.type;

const contains = (entry: Entry | null, { parent }: Name, tree?: Tree): boolean =>
  entry?.type === 'directory' && needTree(tree).isWithin(parent.id, entry.id);

const intoItself = (): DirPathError =>
  new DirPathError('EINVAL', 'a directory cannot be moved into itself');

/** A directory that gets another parent has its `..` changed. */
function checkMove(moved: Entry, from: Name, to: Name, tree?: Tree): void {
  if (moved.type === 'directory' && from.parent.id !== to.parent.id)
    checkAccess(to.parent.caller, needTree(tree).ownershipOf(moved.id), WRITE);
}

/** Tells files and directories of their new names. The entries are the caller's to change. */
function arrive(transaction: Transaction, arrivals: [Entry, Name][], tree?: Tree): void {
  const moves: Move[] = [];
  for (const [{ type, id }, { parent, entry }] of arrivals) {
    if (type === 'directory') moves.push({ directory: id, parent: parent.id, name: entry.name });
    else transaction.change({ kind: 'links', file: id, by: 0 });
  }
  if (moves.length > 0) needTree(tree).move(moves);
}

export function rename(
  transaction: Transaction,
  from: Name,
  to: Name,
  replace: boolean,
  tree?: Tree,
): NameChange | null {
  const [source, target] = readBoth(transaction, from, to);
  if (target && !replace) throw new DirPathError('EEXIST');
  if (contains(source, to, tree)) throw intoItself();
  if (contains(target, from, tree)) throw new DirPathError('ENOTEMPTY');
  if (isSame(source, target)) return null;

  const isDirectory = source.type === 'directory';
  checkDelete(transaction, from, source, isDirectory, tree);
  if (target) checkDelete(transaction, to, target, isDirectory, tree);
  else checkCreate(to.parent.caller, to.parent);
  checkMove(source, from, to, tree);

  if (target) release(transaction, target, tree);
  transaction.change({ kind: 'entry', ...from.entry, before: source, after: null });
  transaction.change({ kind: 'entry', ...to.entry, before: target, after: source });
  arrive(transaction, [[source, to]], tree);
  return { timeNs: transaction.batch.nowNs, isDirectory, replaced: target !== null };
}

/** `whiteout` is the id of one that has yet to get a name. It takes the one that is given up. */
export function renameLeavingWhiteout(
  transaction: Transaction,
  from: Name,
  to: Name,
  { replace, whiteout }: { replace: boolean; whiteout: number },
  tree?: Tree,
): NameChange | null {
  transaction.need(
    { kind: 'entry', ...from.entry },
    { kind: 'entry', ...to.entry },
    { kind: 'file', file: whiteout },
  );
  const file = transaction.file(whiteout);
  if (!file) throw new DirPathError('ERESTART', 'the whiteout has been collected');
  if (!(file.awaitsName && isWhiteout(file) && file.volume === from.parent.volume))
    throw new DirPathError('EINVAL', 'the file is not a new whiteout of this volume');
  const change = rename(transaction, from, to, replace, tree);
  if (!change) return null;
  const after = { type: file.type, id: whiteout };
  transaction.change({ kind: 'entry', ...from.entry, before: null, after });
  transaction.change({ kind: 'links', file: whiteout, by: 1 });
  return change;
}

export function exchangeNames(
  transaction: Transaction,
  from: Name,
  to: Name,
  tree?: Tree,
): NameChange | null {
  const [source, target] = readBoth(transaction, from, to);
  if (!target) throw new DirPathError('ENOENT');
  if (contains(source, to, tree) || contains(target, from, tree)) throw intoItself();
  if (isSame(source, target)) return null;

  const isDirectory = source.type === 'directory';
  checkDelete(transaction, from, source, isDirectory, tree);
  checkDelete(transaction, to, target, target.type === 'directory', tree);
  checkMove(source, from, to, tree);
  checkMove(target, to, from, tree);

  transaction.change({ kind: 'entry', ...from.entry, before: source, after: target });
  transaction.change({ kind: 'entry', ...to.entry, before: target, after: source });
  arrive(
    transaction,
    [
      [source, to],
      [target, from],
    ],
    tree,
  );
  return { timeNs: transaction.batch.nowNs, isDirectory, replaced: true };
}
