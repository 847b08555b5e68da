import { constants } from 'node:fs';
import { READ, WRITE } from '../../../core/filesystem/permissions.ts';
import type { Access } from '../../../core/protocol/mds-operations.ts';
import type { GrantedFile } from '../../../core/protocol/values.ts';
import { openReply } from '../kernel/replies.ts';
import { type Handlers, numberAt, Refusal } from '../kernel/request.ts';
import type { FileInode, Handle } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';
import { ownerAt } from './locks.ts';

const ACCESS_MODE = 3;

export function accessOf(flags: number): Access {
  const mode = flags & ACCESS_MODE;
  if (mode === constants.O_RDONLY) return READ;
  if (mode === constants.O_WRONLY) return WRITE;
  return (READ | WRITE) as Access;
}

/** Records a new handle and returns the reply that names it. Call it only from a `Finish`. */
export function openHandle(
  parts: MountParts,
  inode: FileInode,
  file: GrantedFile,
  flags: number,
  version: number,
): Buffer {
  const { cluster, kernel, handles } = parts;
  const access = accessOf(flags);
  const writable = (access & WRITE) !== 0;
  // Through its page cache the kernel would cut an append into pieces, and keep it where it guessed
  // the end to be. Before Linux 6.6 a descriptor that bypasses the pages cannot have a shared
  // mapping, which is the lesser loss. `strict` holds without the bypass, since the kernel checks
  // the attributes before each read, so there it keeps the pages.
  const mapsDirectFiles = kernel.features.has('mapDirectFiles');
  const appends = writable && (flags & constants.O_APPEND) !== 0;
  const direct = appends || (cluster.consistency === 'strict' && mapsDirectFiles);
  const handle: Handle = {
    inode,
    file,
    readable: (access & READ) !== 0,
    writable,
    direct,
    mappable: access === (READ | WRITE) && (mapsDirectFiles || !direct),
    hasWritten: false,
    loss: inode.unreportedLoss,
    journalLosses: parts.delegations.losses,
    release: cluster.session.keepOpen(file),
  };
  inode.handles.push(handle);
  // The kernel may remember that the file has no blocks, which a mapping can now make untrue at any
  // moment.
  if (handle.mappable && inode.last.size > 0 && inode.last.allocatedBytes === 0)
    parts.kernelCache.expireAttributes(inode.node);
  const keepPages = inode.pagesVersion === version;
  inode.pagesVersion = version;
  return openReply(handles.add(handle), { keepPages, direct });
}

/**
 * For `fsync`. Gives an error, once, if the journal has lost anything since the handle was opened:
 * that may have been a part of the path to it.
 */
export async function syncJournal(
  { delegations }: MountParts,
  handle: { journalLosses: number },
): Promise<Refusal | undefined> {
  await delegations.flush()?.catch(() => {});
  const isNews = handle.journalLosses !== delegations.losses;
  handle.journalLosses = delegations.losses;
  return isNews ? new Refusal('EIO') : undefined;
}

function report(handle: Handle, loss: unknown): undefined {
  if (!loss) return;
  handle.inode.unreportedLoss = undefined;
  throw loss;
}

export function openingHandlers(parts: MountParts): Handlers {
  const { inodes, handles } = parts;
  return {
    async open({ node, body }) {
      const inode = inodes.file(node);
      const flags = body.readUInt32LE(0);
      const [file, fetched] = await Promise.all([inode.grantFor(accessOf(flags)), inode.current()]);
      if (accessOf(flags) & WRITE) await inode.growing;
      return () => openHandle(parts, inode, file, flags, fetched.file.version);
    },

    // Each `close` reports a loss, since the first may be that of a child process, which ignores
    // it.
    async flush({ body }) {
      const handle = handles.get(numberAt(body, 0));
      const unlocking = handle.inode.locks.releaseOwner(handle, {
        family: 'posix',
        owner: ownerAt(body, 16),
      });
      await Promise.all([unlocking, handle.writable && handle.inode.flush()]);
      return report(handle, handle.writable && handle.loss);
    },

    async fsync({ body }) {
      const handle = handles.get(numberAt(body, 0));
      await handle.inode.flush();
      const ofJournal = await syncJournal(parts, handle);
      parts.delegations.syncedFile(handle.file.id);
      return () => {
        const loss = handle.loss ?? ofJournal;
        handle.loss = undefined;
        return report(handle, loss) ?? [];
      };
    },

    async release({ body }) {
      const handle = handles.take(numberAt(body, 0));
      const { inode } = handle;
      try {
        await Promise.all([inode.locks.releaseHandle(handle), handle.writable && inode.flush()]);
      } finally {
        inode.handles.splice(inode.handles.indexOf(handle), 1);
        handle.readAhead?.clear();
        handle.release();
      }
      return undefined;
    },
  };
}
