import { DirPathError } from '../errors.ts';
import {
  type Acl,
  type AclType,
  entriesAllow,
  isExtended,
  modeOf,
  parseAcl,
  withMode,
} from './acl.ts';

// Linux's rules, with uid 0 holding every capability and `fs.protected_hardlinks` on.

export interface Caller {
  uid: number;
  gid: number;
  groups: number[];
}

export interface OwnerAndMode {
  uid: number;
  gid: number;
  /** The 12 permission bits, without the type. */
  mode: number;
}

/** From feature level 5. */
export interface Acls {
  /** Absent if the mode says it all. */
  acl?: Acl | undefined;
  /** What is made in a directory inherits it. */
  defaultAcl?: Acl | undefined;
}

export interface Ownership extends OwnerAndMode, Acls {}

/** The process that makes a file or a directory through a mount. */
export interface Creator {
  uid: number;
  gid: number;
  /** The bits that its umask took from the mode. Under a default ACL no umask applies. */
  umasked?: number | undefined;
}

export interface AclChange {
  type: AclType;
  /** As for Linux's extended attribute. Null removes the list. */
  value: Buffer | null;
  /** The process for which a mount asks is not in the node's group. */
  clearsSetgid?: boolean | undefined;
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
const GROUP_RIGHTS = 0o070;
const ALL_RIGHTS = 0o777;

/** The rules treat all that is not a directory as a file. */
export type NodeKind = 'file' | 'directory';

/** For anything but a directory. A symbolic link has no ACL. */
export const kindOf = (type: string): 'file' | 'symlink' => (type === 'symlink' ? type : 'file');

const isRoot = (caller: Caller): boolean => caller.uid === 0;
const owns = (caller: Caller, node: Ownership): boolean =>
  isRoot(caller) || caller.uid === node.uid;
const mayUseGroup = (caller: Caller, gid: number): boolean =>
  isRoot(caller) || caller.gid === gid || caller.groups.includes(gid);
const runsAsGroup = (mode: number): boolean =>
  (mode & SETGID) !== 0 && (mode & GROUP_EXECUTE) !== 0;

export function mayAccess(caller: Caller, node: Ownership, access: number): boolean {
  if (isRoot(caller)) return true;
  const { uid } = caller;
  const bitsAllow = (shift: number): boolean => ((node.mode >> shift) & access) === access;
  // Only the first class that matches counts: an owner is not helped by the group's bits.
  if (uid === node.uid) return bitsAllow(6);
  // Linux does not look at a list whose mask is empty.
  if (!(node.acl && node.mode & GROUP_RIGHTS))
    return bitsAllow(mayUseGroup(caller, node.gid) ? 3 : 0);
  const isInGroup = (gid: number): boolean => mayUseGroup(caller, gid);
  const verdict = entriesAllow(node.acl, node.gid, { uid, isInGroup }, access);
  return verdict === undefined ? bitsAllow(0) : verdict && bitsAllow(3);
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

/** What a directory's default ACL, if it has one, makes of the mode of something new in it. */
export function inherit(
  { defaultAcl }: Acls,
  mode: number,
  umasked = 0,
): Pick<Ownership, 'mode' | 'acl'> {
  if (!defaultAcl) return { mode };
  return {
    mode: (mode | umasked) & (~ALL_RIGHTS | modeOf(defaultAcl)),
    acl: isExtended(defaultAcl) ? defaultAcl : undefined,
  };
}

export function newOwnership(
  caller: Caller,
  parent: Ownership,
  mode: number,
  kind: NodeKind | 'symlink',
  creator?: Creator,
): Ownership {
  const { uid, gid: ownGid } = (isRoot(caller) && creator) || caller;
  const inherits = parent.mode & SETGID;
  const gid = inherits ? parent.gid : ownGid;
  if (kind === 'symlink') return { uid, gid, mode };
  const umasked = creator?.umasked ?? 0;
  if (kind === 'directory') {
    const asked = (mode & (STICKY | ALL_RIGHTS)) | inherits;
    return { uid, gid, ...inherit(parent, asked, umasked), defaultAcl: parent.defaultAcl };
  }
  const losesSetgid = runsAsGroup(mode | umasked) && !mayUseGroup(caller, gid);
  return { uid, gid, ...inherit(parent, losesSetgid ? mode & ~SETGID : mode, umasked) };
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
): OwnerAndMode {
  const { uid = node.uid, gid = node.gid } = change;
  const chown = change.uid !== undefined || change.gid !== undefined;
  if ((chown || change.mode !== undefined) && !owns(caller, node)) throw new DirPathError('EPERM');
  if (uid !== node.uid && !isRoot(caller)) throw new DirPathError('EPERM');
  if (gid !== node.gid && !mayUseGroup(caller, gid)) throw new DirPathError('EPERM');
  if (change.mode !== undefined)
    return { uid, gid, mode: mayUseGroup(caller, gid) ? change.mode : change.mode & ~SETGID };
  return { uid, gid, mode: chown && kind === 'file' ? withoutPrivileges(caller, node) : node.mode };
}

/** Anyone who can reach a node may read its lists. */
export function aclOf(node: Pick<Ownership, 'mode' | keyof Acls>, type: AclType): Acl | undefined {
  return type === 'default' ? node.defaultAcl : node.acl && withMode(node.acl, node.mode);
}

/** The fields that change. Removing an access list leaves its mask as the group's rights. */
export function changeAcl(
  caller: Caller,
  node: Ownership,
  { type, value, clearsSetgid }: AclChange,
  kind: NodeKind | 'symlink',
): Partial<Pick<Ownership, 'mode' | keyof Acls>> {
  const acl = value ? parseAcl(value) : undefined;
  if (kind === 'symlink') throw new DirPathError('ENOTSUP', 'a symbolic link has no rights');
  if (type === 'default' && kind !== 'directory') {
    if (acl) throw new DirPathError('EACCES', 'only a directory has a default list');
    return {};
  }
  if (!owns(caller, node)) throw new DirPathError('EPERM');
  if (type === 'default') return { defaultAcl: acl };
  if (!acl) return { acl };
  const cleared = clearsSetgid || !mayUseGroup(caller, node.gid) ? SETGID : 0;
  return {
    mode: (node.mode & ~(ALL_RIGHTS | cleared)) | modeOf(acl),
    acl: isExtended(acl) ? acl : undefined,
  };
}
