import { DirPathError } from '../../core/errors.ts';
import {
  type Caller,
  checkSetXattr,
  mayAccess,
  type NodeKind,
  type Ownership,
  READ,
} from '../../core/filesystem/permissions.ts';
import { type Xattr, type XattrChange, xattrsAfter } from '../../core/protocol/xattr-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { XATTR_ROW } from '../schema/rows.ts';

export function readXattrs(
  batch: WriteBatch,
  caller: Caller,
  id: number,
  node: Ownership,
): Xattr[] {
  if (!mayAccess(caller, node, READ)) throw new DirPathError('EACCES');
  const all = batch.get(XATTR_ROW, id) ?? [];
  return caller.uid === 0
    ? all
    : all.filter(([name]) => name.toString('latin1', 0, 8) !== 'trusted.');
}

/** Returns whether any are left. */
export function changeXattr(
  batch: WriteBatch,
  caller: Caller,
  node: Ownership,
  kind: NodeKind,
  change: XattrChange,
): boolean {
  checkSetXattr(caller, node, change.name, kind);
  const { id } = change.node;
  return putXattrs(batch, id, xattrsAfter(batch.get(XATTR_ROW, id) ?? [], change));
}

/** Returns whether there are any. */
export function putXattrs(batch: WriteBatch, id: number, xattrs: Xattr[]): boolean {
  if (xattrs.length > 0) batch.put(XATTR_ROW, id, xattrs);
  else batch.delete(XATTR_ROW.key(id));
  return xattrs.length > 0;
}
