import { DirPathError } from '../errors.ts';

// Linux's rules, with uid 0 holding every capability and `fs.protected_hardlinks` on.

export interface Caller {
  uid: number;
  gid: number;
  groups: number[];
}

export interface Ownership {
  uid: number;
  gid: number;
  /** The 12 permission bits, without the type. */
  mode: number;
}

export interface OwnershipChange {
  mode?: number | undefined;
  uid?: number | undefined;
  gid?: number | undefined;
}

export type TimeChange = bigint | 'now' | undefined;

export const SUPERUSER: Caller = { uid: 0, gid: 0, groups: [] };

export const READ = 4;
export const WRITE = 2;
export const SEARCH = 1;

const SETUID = 0o4000;
const SETGID = 0o2000;
const STICKY = 0o1000;
const GROUP_EXECUTE = 0o010;

/** The rules treat all that is not a directory as a file. */
export type NodeKind = 'file' | 'directory';

const isRoot = (caller: Caller): boolean => caller.uid === 0;
const owns = (caller: Caller, node: Ownership): boolean =>
  isRoot(caller) || caller.uid === node.uid;
const mayUseGroup = (caller: Caller, gid: number): boolean =>
  isRoot(caller) || caller.gid === gid || caller.groups.includes(gid);
const runsAsGroup = (mode: number): boolean =>
  (mode & SETGID) !== 0 && (mode & GROUP_EXECUTE) !== 0;

export function mayAccess(caller: Caller, node: Ownership, access: number): boolean {
  if (isRoot(caller)) return true;
  // Only the first class that matches counts: an owner is not helped by the group's bits.
  const shift = caller.uid === node.uid ? 6 : mayUseGroup(caller, node.gid) ? 3 : 0;
  return ((node.mode >> shift) & access) === access;
}

export function checkAccess(caller: Caller, node: Ownership, access: number): void {
  if (!mayAccess(caller, node, access)) throw new DirPathError('EACCES');
}

export function checkCreate(caller: Caller, directory: Ownership): void {
  checkAccess(caller, directory, WRITE | SEARCH);
}

export function checkRemove(caller: Caller, directory: Ownership, victim: Ownership): void {
  checkAccess(caller, directory, WRITE | SEARCH);
  if (directory.mode & STICKY && !owns(caller, victim) && !owns(caller, directory))
    throw new DirPathError('EPERM');
}

export function checkLinkSource(caller: Caller, source: Ownership, isRegular: boolean): void {
  const privileged = (source.mode & SETUID) !== 0 || runsAsGroup(source.mode);
  const harmless = isRegular && !privileged && mayAccess(caller, source, READ | WRITE);
  if (!owns(caller, source) && !harmless) throw new DirPathError('EPERM');
}

export function checkMakeDevice(caller: Caller): void {
  if (!isRoot(caller)) throw new DirPathError('EPERM');
}

/** Anyone who may write a file can set its `user.` attributes; the other namespaces are root's. */
export function checkSetXattr(caller: Caller, node: Ownership, name: Buffer, kind: NodeKind): void {
  const sticky = kind === 'directory' && node.mode & STICKY && !owns(caller, node);
  if (sticky || (!isRoot(caller) && name.toString('latin1', 0, 5) !== 'user.'))
    throw new DirPathError('EPERM');
  checkAccess(caller, node, WRITE);
}

export function checkSetTimes(
  caller: Caller,
  node: Ownership,
  atime: TimeChange,
  mtime: TimeChange,
): void {
  if (owns(caller, node) || (atime === undefined && mtime === undefined)) return;
  if (atime !== 'now' || mtime !== 'now') throw new DirPathError('EPERM');
  checkAccess(caller, node, WRITE);
}

export function newOwnership(
  caller: Caller,
  parent: Ownership,
  mode: number,
  kind: NodeKind,
  creator?: { uid: number; gid: number },
): Ownership {
  const { uid, gid: ownGid } = (isRoot(caller) && creator) || caller;
  const inherits = parent.mode & SETGID;
  const gid = inherits ? parent.gid : ownGid;
  if (kind === 'directory') return { uid, gid, mode: (mode & (STICKY | 0o777)) | inherits };
  return { uid, gid, mode: runsAsGroup(mode) && !mayUseGroup(caller, gid) ? mode & ~SETGID : mode };
}

function withoutPrivileges(caller: Caller, file: Ownership): number {
  const keepsSetgid = !runsAsGroup(file.mode) && mayUseGroup(caller, file.gid);
  return file.mode & ~(keepsSetgid ? SETUID : SETUID | SETGID);
}

export function modeAfterWrite(caller: Caller, file: Ownership): number {
  return isRoot(caller) ? file.mode : withoutPrivileges(caller, file);
}

export function changeOwnership(
  caller: Caller,
  node: Ownership,
  change: OwnershipChange,
  kind: NodeKind,
): Ownership {
  const { uid = node.uid, gid = node.gid } = change;
  const chown = change.uid !== undefined || change.gid !== undefined;
  if ((chown || change.mode !== undefined) && !owns(caller, node)) throw new DirPathError('EPERM');
  if (uid !== node.uid && !isRoot(caller)) throw new DirPathError('EPERM');
  if (gid !== node.gid && !mayUseGroup(caller, gid)) throw new DirPathError('EPERM');
  if (change.mode !== undefined)
    return { uid, gid, mode: mayUseGroup(caller, gid) ? change.mode : change.mode & ~SETGID };
  return { uid, gid, mode: chown && kind === 'file' ? withoutPrivileges(caller, node) : node.mode };
}
