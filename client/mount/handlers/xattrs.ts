import {
  getXattrs,
  setXattr,
  type Xattr,
  type XattrChange,
} from '../../../core/protocol/xattr-operations.ts';
import { setDirectoryXattr } from '../../journal/node-changes.ts';
import { userOf } from '../kernel/caller.ts';
import { numberReply } from '../kernel/replies.ts';
import { type Finish, type Handlers, Refusal, stringAt } from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import { FileInode } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';
import { CAPABILITIES } from '../state/privileges.ts';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const NUL = Buffer.of(0);

const isTrusted = (name: Buffer): boolean => name.toString('latin1', 0, 8) === 'trusted.';

/**
 * An access control list would be stored and not enforced. Refused, it makes programs fall back on
 * the mode.
 */
function xattrNameAt(body: Buffer, at: number): Buffer {
  const name = stringAt(body, at);
  if (!/^(user|trusted|security)\./.test(name.toString('latin1'))) throw new Refusal('ENOTSUP');
  return name;
}

/** A `room` of 0 is how the caller asks for the value's length. */
function fitting(value: Buffer, room: number): Finish {
  if (room > 0 && value.length > room) throw new Refusal('ERANGE');
  return () => (room === 0 ? numberReply(value.length) : value);
}

export function xattrHandlers({ cluster, inodes, delegations }: MountParts): Handlers {
  async function readAll(node: bigint): Promise<Xattr[]> {
    const inode = inodes.get(node);
    const { local } = inode;
    if (local) return local.xattrs;
    if (inode instanceof DirectoryInode)
      return inode.use(async (directory) =>
        directory.hasXattrs ? cluster.call(getXattrs.directory, { node: directory }) : [],
      );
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

  return {
    async getxattr({ node, body }) {
      const inode = inodes.get(node);
      const name = xattrNameAt(body, 8);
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
      const all = await readAll(node);
      // A caller who may be root sees the names, or a backup would silently leave them out. The
      // kernel guards their values.
      const hides = all.some(([name]) => isTrusted(name)) && (userOf(request) ?? 0) !== 0;
      const shown = hides ? all.filter(([name]) => !isTrusted(name)) : all;
      return fitting(Buffer.concat(shown.flatMap(([name]) => [name, NUL])), body.readUInt32LE(0));
    },

    setxattr({ node, body }) {
      const length = body.readUInt32LE(0);
      const flags = body.readUInt32LE(4);
      const name = xattrNameAt(body, 8);
      const valueAt = 8 + name.length + 1;
      let exists: boolean | undefined;
      if (flags & XATTR_REPLACE) exists = true;
      else if (flags & XATTR_CREATE) exists = false;
      return change(node, { name, value: body.subarray(valueAt, valueAt + length), exists });
    },

    removexattr: ({ node, body }) => change(node, { name: xattrNameAt(body, 0), value: null }),
  };
}
