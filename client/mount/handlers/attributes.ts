import { forEachParallel } from '../../../core/concurrency.ts';
import {
  type OwnershipChange,
  type TimeChange,
  WRITE,
} from '../../../core/filesystem/permissions.ts';
import { MAX_FILE_BYTES } from '../../../core/limits.ts';
import { setDirectoryOwnership } from '../../../core/protocol/index-operations.ts';
import { setDirectoryTimes } from '../../../core/protocol/mds-operations.ts';
import { truncate } from '../../files/contents.ts';
import { PARALLEL_SHARDS } from '../../files/walker.ts';
import * as local from '../../journal/node-changes.ts';
import { PERMISSION_MASK } from '../kernel/protocol.ts';
import { attributesReply } from '../kernel/replies.ts';
import {
  type Finish,
  type Handlers,
  numberAt,
  Refusal,
  type Request,
  timeAt,
} from '../kernel/request.ts';
import { DirectoryInode } from '../state/directory-inode.ts';
import type { FileInode } from '../state/file-inode.ts';
import { localFile } from '../state/file-inode.ts';
import { keepingModeOfCopy } from '../state/overlay.ts';
import type { MountParts } from '../state/parts.ts';
import { dropPrivileges } from '../state/privileges.ts';

const SET = {
  mode: 1,
  uid: 2,
  gid: 4,
  size: 8,
  atime: 16,
  mtime: 32,
  handle: 64,
  atimeNow: 128,
  mtimeNow: 256,
};
const KILL_PRIVILEGES = 2048;
const FOR_HANDLE = 1;

interface Change {
  ownership: OwnershipChange;
  times: { atimeNs: TimeChange; mtimeNs: TimeChange };
}

const isEmpty = (fields: object): boolean =>
  Object.values(fields).every((value) => value === undefined);

function parseChange(body: Buffer): Change {
  const valid = body.readUInt32LE(0);
  const time = (set: number, now: number, secondsAt: number, nanosecondsAt: number): TimeChange => {
    if (valid & now) return 'now';
    return valid & set ? timeAt(body, secondsAt, nanosecondsAt) : undefined;
  };
  return {
    ownership: {
      mode: valid & SET.mode ? body.readUInt32LE(68) & PERMISSION_MASK : undefined,
      uid: valid & SET.uid ? body.readUInt32LE(76) : undefined,
      gid: valid & SET.gid ? body.readUInt32LE(80) : undefined,
    },
    times: {
      atimeNs: time(SET.atime, SET.atimeNow, 32, 56),
      mtimeNs: time(SET.mtime, SET.mtimeNow, 40, 60),
    },
  };
}

export function attributeHandlers(parts: MountParts): Handlers {
  const { cluster, inodes, handles, kernelCache, delegations } = parts;

  async function showDirectory(inode: DirectoryInode): Promise<Finish> {
    const { attributes, validity } = await inode.attributes();
    return () =>
      attributesReply({ attributes, validMs: kernelCache.allowAttributes(inode.node, validity) });
  }

  async function changeDirectory(
    inode: DirectoryInode,
    { ownership, times }: Change,
  ): Promise<Finish> {
    const changesRow = !isEmpty(ownership) || isEmpty(times);
    if (changesRow && !(await local.setDirectoryOwnership(delegations, inode.id, ownership)))
      await inode.use((directory) =>
        cluster.call(setDirectoryOwnership, { directory, ...ownership }),
      );
    inode.stats.clear();
    if (!isEmpty(times) && !(await local.setDirectoryTimes(delegations, inode.id, times))) {
      await inode.use((resolved) =>
        forEachParallel(cluster.locateAll(resolved), PARALLEL_SHARDS, (directory) =>
          inode.stats.changing(directory, () =>
            cluster.call(setDirectoryTimes, { directory, ...times }),
          ),
        ),
      );
    }
    if (inode.local) return showDirectory(inode);
    const { attributes } = await inode.attributes();
    return () => attributesReply({ attributes, validMs: 0 });
  }

  async function resize(inode: FileInode, { body }: Request): Promise<void> {
    const valid = body.readUInt32LE(0);
    const size = numberAt(body, 16);
    if (size > MAX_FILE_BYTES) throw new Refusal('EFBIG');
    const handle = valid & SET.handle ? handles.get(numberAt(body, 8)) : undefined;
    const file = handle?.writable ? handle.file : await inode.grantFor(WRITE);
    if (valid & KILL_PRIVILEGES) await dropPrivileges(parts, inode);
    if (!(await local.truncate(delegations, file.id, size))) await truncate(cluster, file, size);
    inode.writeBack.truncated(size);
  }

  async function changeFile(
    inode: FileInode,
    request: Request,
    { ownership, times }: Change,
  ): Promise<Finish> {
    const resizes = (request.body.readUInt32LE(0) & SET.size) !== 0;
    const keptOwnership = keepingModeOfCopy(inode, ownership);
    // The change waits for the buffered writes, which would otherwise undo a new size or time.
    const answered = await inode.writeBack.inTurn(async () => {
      if (resizes) await resize(inode, request);
      if (resizes && isEmpty(ownership)) return undefined;
      return inode.setAttributes({ ...keptOwnership, ...times });
    });
    const own = localFile(parts, inode.id);
    if (own) return () => attributesReply(inode.show(own));
    const attributes = answered ?? (await inode.current({ fresh: true })).file.attributes;
    const { size, mode, mtimeNs } = attributes;
    return () => {
      inode.last = { ...inode.last, size, mode, mtimeNs };
      // A mapping can have been written to meanwhile.
      const end = inode.writeBack.endUnseenAt(Number.POSITIVE_INFINITY) ?? 0;
      return attributesReply({
        attributes: { ...attributes, size: Math.max(size, end) },
        validMs: 0,
      });
    };
  }

  return {
    async getattr({ node, body }) {
      const inode = inodes.get(node);
      inode.kernelAcls?.refreshing();
      if (inode instanceof DirectoryInode) return showDirectory(inode);
      // A read asks through its handle and needs only the size. `stat` must show the time that the
      // file will keep.
      if (!(body.readUInt32LE(0) & FOR_HANDLE) || inode.writeBack.hasAppends) await inode.flush();
      const fetched = await inode.current();
      if (inode.hidesChange(fetched.file)) await inode.dropPagesBefore(fetched.file.version);
      return () => attributesReply(inode.show(fetched));
    },

    setattr(request) {
      const inode = inodes.get(request.node);
      const change = parseChange(request.body);
      return inode instanceof DirectoryInode
        ? changeDirectory(inode, change)
        : changeFile(inode, request, change);
    },

    async readlink({ node }) {
      const { target } = (await inodes.file(node).current()).file;
      if (!target) throw new Refusal('EINVAL');
      return () => target;
    },
  };
}
