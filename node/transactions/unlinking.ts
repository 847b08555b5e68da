import { DirPathError } from '../../core/errors.ts';
import {
  checkAccess,
  checkCreate,
  checkRemove,
  type Ownership,
  WRITE,
} from '../../core/filesystem/permissions.ts';
import type { NameChange } from '../../core/protocol/values.ts';
import type { EntryAddress } from '../schema/transaction-values.ts';
import type { Entry, ShardAddress } from '../schema/values.ts';
import type { DirectoryGrant } from '../service/grants.ts';
import type { Transaction } from './transaction.ts';

// Removing and renaming, with Linux's errors in Linux's order. The index runs them when a directory
// is involved, and an MDS otherwise.

export interface Name {
  parent: DirectoryGrant;
  entry: EntryAddress;
}

/** What only the index knows. */
export interface Tree {
  ownershipOf(directory: number): Ownership;
  shardsOf(directory: number): ShardAddress[];
  isWithin(directory: number, ancestor: number): boolean;
  remove(directory: number): void;
  move(directory: number, parent: number, name: Buffer): void;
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

export function rename(
  transaction: Transaction,
  from: Name,
  to: Name,
  replace: boolean,
  tree?: Tree,
): NameChange | null {
  if (from.parent.volume !== to.parent.volume) throw new DirPathError('EXDEV');
  transaction.need({ kind: 'entry', ...from.entry }, { kind: 'entry', ...to.entry });
  const source = transaction.entry(from.entry);
  const target = transaction.entry(to.entry);
  if (!source) throw new DirPathError('ENOENT');
  if (target && !replace) throw new DirPathError('EEXIST');
  const isDirectory = source.type === 'directory';
  if (isDirectory && needTree(tree).isWithin(to.parent.id, source.id)) {
    throw new DirPathError('EINVAL', 'a directory cannot be moved into itself');
  }
  if (target?.type === 'directory' && needTree(tree).isWithin(from.parent.id, target.id))
    throw new DirPathError('ENOTEMPTY');
  if (target?.id === source.id && target.type === source.type) return null;

  checkDelete(transaction, from, source, isDirectory, tree);
  if (target) checkDelete(transaction, to, target, isDirectory, tree);
  else checkCreate(to.parent.caller, to.parent);
  if (isDirectory && from.parent.id !== to.parent.id)
    checkAccess(to.parent.caller, needTree(tree).ownershipOf(source.id), WRITE);

  if (target) release(transaction, target, tree);
  transaction.change({ kind: 'entry', ...from.entry, before: source, after: null });
  transaction.change({ kind: 'entry', ...to.entry, before: target, after: source });
  if (isDirectory) needTree(tree).move(source.id, to.parent.id, to.entry.name);
  else transaction.change({ kind: 'links', file: source.id, by: 0 });
  return { timeNs: transaction.batch.nowNs, isDirectory, replaced: target !== null };
}
