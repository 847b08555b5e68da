import { DirPathError } from '../errors.ts';

// POSIX access control lists, in the form that Linux gives the attributes `system.posix_acl_access`
// and `system.posix_acl_default`: a version, and then entries of a tag, rights and an id.
//
// The mode holds the rights of the owner, the mask and others, and an access list's own entries for
// those three mean nothing until `withMode` fills them in. So no `chmod` has to know of lists, and a
// new file's list is its directory's default list as it is.

/** It has passed `parseAcl`, and is never changed. */
export type Acl = Buffer;

export const ACL_TYPES = ['access', 'default'] as const;
export type AclType = (typeof ACL_TYPES)[number];

/** A directory's grant carries both its lists, and a listing has one for each file. */
export const MAX_ACL_ENTRIES = 32;

const VERSION = 2;
const HEADER_BYTES = 4;
const ENTRY_BYTES = 8;
export const MAX_ACL_BYTES = HEADER_BYTES + MAX_ACL_ENTRIES * ENTRY_BYTES;

const TAG = { owner: 1, user: 2, owningGroup: 4, group: 8, mask: 16, other: 32 } as const;
const TAGS = new Set<number>(Object.values(TAG));
const REQUIRED_TAGS = [TAG.owner, TAG.owningGroup, TAG.other];
const NO_ID = 2 ** 32 - 1;

const RIGHTS_AT = 2;
const ID_AT = 4;

const tagAt = (acl: Buffer, at: number): number => acl.readUInt16LE(at);
const rightsAt = (acl: Buffer, at: number): number => acl.readUInt16LE(at + RIGHTS_AT);
const idAt = (acl: Buffer, at: number): number => acl.readUInt32LE(at + ID_AT);
const isNamed = (tag: number): boolean => tag === TAG.user || tag === TAG.group;

/** Where the entries lie that the three digits of a mode stand for, from the lowest digit on. */
const modeEntriesOf = (acl: Acl): number[] => [
  acl.length - ENTRY_BYTES,
  acl.length - 2 * ENTRY_BYTES,
  HEADER_BYTES,
];

/** Like Linux, it lets named entries come in any order, and more than once. */
function hasValidEntries(value: Buffer): boolean {
  let seen = 0;
  let last = 0;
  for (let at = HEADER_BYTES; at < value.length; at += ENTRY_BYTES) {
    const tag = tagAt(value, at);
    const isInPlace = isNamed(tag) ? tag >= last && idAt(value, at) !== NO_ID : tag > last;
    if (!TAGS.has(tag) || !isInPlace || rightsAt(value, at) > 7) return false;
    seen |= tag;
    last = tag;
  }
  const lacksMask = seen & (TAG.user | TAG.group) && !(seen & TAG.mask);
  return !lacksMask && REQUIRED_TAGS.every((tag) => seen & tag);
}

/** A copy of the list in an attribute's value. Undefined for an empty one, which removes a list. */
export function parseAcl(value: Buffer): Acl | undefined {
  if (value.length === 0) return undefined;
  const invalid = (): Error => new DirPathError('EINVAL', 'the access control list is malformed');
  if (value.length < HEADER_BYTES) throw invalid();
  if (value.readUInt32LE() !== VERSION)
    throw new DirPathError('ENOTSUP', `an access control list has version ${VERSION}`);
  if (value.length === HEADER_BYTES) return undefined;
  if ((value.length - HEADER_BYTES) % ENTRY_BYTES !== 0 || !hasValidEntries(value)) throw invalid();
  if (value.length > MAX_ACL_BYTES)
    throw new DirPathError(
      'ENOSPC',
      `an access control list has at most ${MAX_ACL_ENTRIES} entries`,
    );
  const acl = Buffer.alloc(value.length, value);
  for (let at = HEADER_BYTES; at < acl.length; at += ENTRY_BYTES)
    if (!isNamed(tagAt(acl, at))) acl.writeUInt32LE(NO_ID, at + ID_AT);
  return acl;
}

export function isAcl(value: unknown): value is Acl {
  try {
    return Buffer.isBuffer(value) && parseAcl(value)?.equals(value) === true;
  } catch {
    return false;
  }
}

/** False if a mode says all that the list does. Any other has a mask. */
export const isExtended = (acl: Acl): boolean =>
  acl.length > HEADER_BYTES + REQUIRED_TAGS.length * ENTRY_BYTES;

/** The nine bits of a mode that go with the list. */
export const modeOf = (acl: Acl): number =>
  modeEntriesOf(acl).reduce((mode, at, digit) => mode | (rightsAt(acl, at) << (3 * digit)), 0);

/** An access list as programs see it. */
export function withMode(acl: Acl, mode: number): Acl {
  const shown = Buffer.from(acl);
  for (const [digit, at] of modeEntriesOf(acl).entries())
    shown.writeUInt16LE((mode >> (3 * digit)) & 7, at + RIGHTS_AT);
  return shown;
}

/**
 * Whether the list's entries for a user who is not the owner allow the access, before the mask.
 * Undefined if it has none, and the user counts among the others. The rights of several groups do
 * not add up: one of them must allow it all.
 */
export function entriesAllow(
  acl: Acl,
  owningGroup: number,
  user: { uid: number; isInGroup(gid: number): boolean },
  access: number,
): boolean | undefined {
  let verdict: boolean | undefined;
  for (let at = HEADER_BYTES; at < acl.length; at += ENTRY_BYTES) {
    const tag = tagAt(acl, at);
    const allows = (rightsAt(acl, at) & access) === access;
    if (tag === TAG.user && idAt(acl, at) === user.uid) return allows;
    if (tag !== TAG.group && tag !== TAG.owningGroup) continue;
    if (user.isInGroup(tag === TAG.group ? idAt(acl, at) : owningGroup)) verdict ||= allows;
  }
  return verdict;
}
