import { DirPathError } from '../../core/errors.ts';
import {
  type Caller,
  checkSetXattr,
  mayAccess,
  type NodeKind,
  type Ownership,
  READ,
} from '../../core/filesystem/permissions.ts';
import {
  MAX_XATTR_BYTES,
  type Xattr,
  type XattrChange,
} from '../../core/protocol/xattr-operations.ts';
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
  const before = batch.get(XATTR_ROW, id) ?? [];
  const after = before.filter(([name]) => !name.equals(change.name));
  const existed = after.length < before.length;
  if (existed && change.exists === false) throw new DirPathError('EEXIST');
  if (!existed && (change.exists || !change.value)) throw new DirPathError('ENODATA');
  if (change.value) after.push([change.name, change.value]);
  if (
    after.reduce((sum, [name, value]) => sum + name.length + 1 + value.length, 0) > MAX_XATTR_BYTES
  ) {
    throw new DirPathError(
      'ENOSPC',
      `the extended attributes of one file take at most ${MAX_XATTR_BYTES} bytes`,
    );
  }
  if (after.length > 0) batch.put(XATTR_ROW, id, after);
  else batch.delete(XATTR_ROW.key(id));
  return after.length > 0;
}
