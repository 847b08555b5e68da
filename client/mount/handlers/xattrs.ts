import { ACL_TYPES, type AclType } from '../../../core/filesystem/acl.ts';
import { type AclChange, aclOf } from '../../../core/filesystem/permissions.ts';
import {
  getXattrs,
  setAcl,
  setXattr,
  type Xattr,
  type XattrChange,
} from '../../../core/protocol/xattr-operations.ts';
import { setDirectoryAcl, setDirectoryXattr, setFileAcl } from '../../journal/node-changes.ts';
import { userOf } from '../kernel/caller.ts';
import { numberReply } from '../kernel/replies.ts';
import { type Finish, type Handlers, Refusal, stringAt } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import { FileInode } from '../state/file-inode.ts';
import type { Inode } from '../state/inodes.ts';
import { KernelAcls, type Rights } from '../state/kernel-acls.ts';
import { noteCapabilitiesAsked } from '../state/overlay.ts';
import type { MountParts } from '../state/parts.ts';
import { CAPABILITIES } from '../state/privileges.ts';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const CLEAR_SETGID = 1;
const NUL = Buffer.of(0);

const isTrusted = (name: Buffer): boolean => name.toString('latin1', 0, 8) === 'trusted.';

const isOrdinary = (name: Buffer): boolean =>
  /^(user|trusted|security)\./.test(name.toString('latin1'));

const ACL_NAMES: Record<AclType, Buffer> = {
  access: Buffer.from('system.posix_acl_access'),
  default: Buffer.from('system.posix_acl_default'),
};

/** Undefined for an ordinary attribute's name. Any other is refused. */
function aclTypeOf(name: Buffer): AclType | undefined {
  const type = ACL_TYPES.find((known) => name.equals(ACL_NAMES[known]));
  if (!(type || isOrdinary(name))) throw new Refusal('ENOTSUP');
  return type;
}

async function rightsOf(inode: Inode): Promise<Rights> {
  if (inode instanceof DirectoryInode) return inode.row();
  const { attributes, acl } = inode.local?.describe() ?? (await inode.current()).file;
  return { mode: attributes.mode, acl };
}

/** A `room` of 0 is how the caller asks for the value's length. */
function fitting(value: Buffer, room: number): Finish {
  if (room > 0 && value.length > room) throw new Refusal('ERANGE');
  return () => (room === 0 ? numberReply(value.length) : value);
}

export function xattrHandlers({ cluster, kernel, inodes, delegations }: MountParts): Handlers {
  async function readAll(node: bigint): Promise<Xattr[]> {
    const inode = inodes.get(node);
    const { local } = inode;
    if (local) return local.xattrs;
    if (inode instanceof DirectoryInode)
      return (await inode.row()).hasXattrs
        ? inode.use((directory) => cluster.call(getXattrs.directory, { node: directory }))
        : [];
    return (await inode.current()).file.hasXattrs
      ? cluster.call(getXattrs.file, { node: inode.granted })
      : [];
  }

  async function change(node: bigint, xattr: Omit<XattrChange, 'node'>): Promise<undefined> {
    const inode = inodes.get(node);
    if (inode instanceof DirectoryInode) {
      if (await setDirectoryXattr(delegations, inode.id, xattr)) return;
      await inode.use((directory) =>
        cluster.call(setXattr.directory, { node: directory, ...xattr }),
      );
    } else {
      inode.last.hasXattrs = true;
      await inode.setXattr(xattr);
    }
  }

  /** The kernel asks this whenever it checks the rights of anyone but the owner. */
  async function readAcl(inode: Inode, type: AclType, room: number): Promise<Finish> {
    const rights = await rightsOf(inode);
    return () => {
      inode.kernelAcls ??= new KernelAcls();
      inode.kernelAcls.give(rights);
      const acl = aclOf(rights, type);
      if (!acl) throw new Refusal('ENODATA');
      return fitting(acl, room)();
    };
  }

  async function changeAcl(node: bigint, acl: AclChange): Promise<undefined> {
    const inode = inodes.get(node);
    if (!(cluster.router.allows(setAcl.file) && cluster.router.allows(setAcl.directory)))
      throw new Refusal('ENOTSUP');
    // Programs that copy a tree remove the default list of each directory, to be sure.
    const isCacheExact = cluster.consistency !== 'timeout';
    if (!acl.value && isCacheExact && !aclOf(await rightsOf(inode), acl.type)) return;
    if (inode instanceof DirectoryInode) {
      if (await setDirectoryAcl(delegations, inode.id, acl)) return;
      await inode.use((directory) => cluster.call(setAcl.directory, { node: directory, ...acl }));
      if (acl.type !== 'default') return;
      // A mount of the first release goes on making files under its old grant for as long as it has
      // a shard delegated. Reading the shards takes them back.
      inode.stats.clear();
      await inode.attributes();
    } else if (!(await setFileAcl(delegations, inode.id, acl)))
      await cluster.call(setAcl.file, { node: inode.granted, ...acl });
  }

  return {
    async getxattr({ node, body }) {
      const inode = inodes.get(node);
      const name = stringAt(body, 8);
      const type = aclTypeOf(name);
      if (type) return readAcl(inode, type, body.readUInt32LE(0));
      if (name.equals(CAPABILITIES)) noteCapabilitiesAsked(inode);
      // The kernel asks this before the first write to a file, which has only just been opened.
      const isRoutine =
        inode instanceof FileInode && inode.handles.length > 0 && name.equals(CAPABILITIES);
      const all = isRoutine && !inode.last.hasXattrs ? [] : await readAll(node);
      const value = all.find(([other]) => other.equals(name))?.[1];
      if (!value) throw new Refusal('ENODATA');
      return fitting(value, body.readUInt32LE(0));
    },

    async listxattr(request) {
      const { node, body } = request;
      const rights = await rightsOf(inodes.get(node));
      const names = (await readAll(node)).map(([name]) => name).filter(isOrdinary);
      for (const type of ACL_TYPES) if (aclOf(rights, type)) names.push(ACL_NAMES[type]);
      // A caller who may be root sees the names, or a backup would silently leave them out. The
      // kernel guards their values.
      const hides = names.some(isTrusted) && (userOf(request) ?? 0) !== 0;
      const shown = hides ? names.filter((name) => !isTrusted(name)) : names;
      return fitting(Buffer.concat(shown.flatMap((name) => [name, NUL])), body.readUInt32LE(0));
    },

    setxattr({ node, body, uid }) {
      const length = body.readUInt32LE(0);
      const flags = body.readUInt32LE(4);
      const isExtended = kernel.features.has('extendedSetxattr');
      const nameAt = isExtended ? 16 : 8;
      const name = stringAt(body, nameAt);
      const valueAt = nameAt + name.length + 1;
      const value = body.subarray(valueAt, valueAt + length);
      const type = aclTypeOf(name);
      // Before Linux 5.13 nothing tells us the caller's groups, so only root keeps the bit.
      const clearsSetgid = isExtended ? (body.readUInt32LE(8) & CLEAR_SETGID) !== 0 : uid !== 0;
      if (type) return changeAcl(node, { type, value, clearsSetgid });
      let exists: boolean | undefined;
      if (flags & XATTR_REPLACE) exists = true;
      else if (flags & XATTR_CREATE) exists = false;
      return change(node, { name, value, exists });
    },

    removexattr({ node, body }) {
      const name = stringAt(body, 0);
      const type = aclTypeOf(name);
      return type ? changeAcl(node, { type, value: null }) : change(node, { name, value: null });
    },
  };
}
