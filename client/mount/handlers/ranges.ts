import { MAX_FILE_BYTES, MiB } from '../../../core/limits.ts';
import * as space from '../../../core/protocol/ranges/space-operations.ts';
import { changeSpace } from '../../files/contents.ts';
import { allowsSharing, copySome } from '../../files/copying.ts';
import { userOf } from '../kernel/caller.ts';
import { numberReply } from '../kernel/replies.ts';
import { type Handlers, numberAt, Refusal, type Request } from '../kernel/request.ts';
import type { Handle } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';
import { PRIVILEGES, prepareWrite } from '../state/privileges.ts';

const KEEP_SIZE = 1;
const PUNCH_HOLE = 2;
const ZERO_RANGE = 16;
/** Less is copied sooner than shared, since the journal and the page cache take part in that. */
const MIN_SHARED_BYTES = MiB;
/** Asking every OSD for its free space would slow down the many small allocations. */
const MIN_CHECKED_BYTES = 64 * MiB;

/**
 * `fallocate` and `copy_file_range`. What they cannot do is `ENOTSUP` and never `ENOSYS`, after
 * which the kernel would not ask again. It then makes a copy itself, by reading and writing.
 */
export function rangeHandlers(parts: MountParts): Handlers {
  const { cluster, handles, delegations, diskSpace } = parts;

  /** Runs a change on the servers, between the file's earlier and later writes. */
  async function change<T>(request: Request, handle: Handle, work: () => Promise<T>): Promise<T> {
    const { inode } = handle;
    // Unlike a write, these requests do not say whether the caller may keep such bits.
    const dropsPrivileges = (inode.last.mode & PRIVILEGES) !== 0 && userOf(request) !== 0;
    await prepareWrite(parts, handle, { dropsPrivileges });
    return inode.writeBack.inTurn(() => {
      // What was buffered may have been lost just now.
      if (handle.loss) throw handle.loss;
      delegations.leaveFile(inode.id);
      return work();
    });
  }

  async function checkDisks({ inode }: Handle, length: number): Promise<void> {
    const needed = length - inode.last.allocatedBytes;
    if (needed < MIN_CHECKED_BYTES) return;
    const { freeBytes, isComplete } = await diskSpace.current();
    if (isComplete && needed > freeBytes) throw new Refusal('ENOSPC');
  }

  return {
    async fallocate(request) {
      const { body } = request;
      const handle = handles.get(numberAt(body, 0));
      const offset = numberAt(body, 8);
      const mode = body.readUInt32LE(24);
      if (mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE)) throw new Refusal('ENOTSUP');
      if (!cluster.router.allows(space.changeSpace)) throw new Refusal('ENOTSUP');
      const needsRoom = !(mode & PUNCH_HOLE);
      const wanted = numberAt(body, 16);
      if (needsRoom && offset + wanted > MAX_FILE_BYTES) throw new Refusal('EFBIG');
      const length = Math.min(wanted, MAX_FILE_BYTES - offset);
      if (length <= 0) return undefined;
      if (needsRoom) await checkDisks(handle, length);
      const clears = (mode & (PUNCH_HOLE | ZERO_RANGE)) !== 0;
      const grows = !(mode & KEEP_SIZE);
      await change(request, handle, () =>
        changeSpace(cluster, handle.file, { offset, length, clears, grows, needsRoom }),
      );
      if (grows) handle.inode.reaches(offset + length);
      return undefined;
    },

    async copyFileRange(request) {
      const { body } = request;
      const source = handles.get(numberAt(body, 0));
      const sourceOffset = numberAt(body, 8);
      const target = handles.get(numberAt(body, 24));
      const targetOffset = numberAt(body, 32);
      const length = numberAt(body, 40);
      if (length < MIN_SHARED_BYTES || !allowsSharing(cluster)) throw new Refusal('ENOTSUP');
      if (targetOffset + length > MAX_FILE_BYTES) throw new Refusal('EFBIG');
      await source.inode.flush();
      await source.inode.settle();
      let copied = 0;
      const copyAll = async (): Promise<void> => {
        while (copied < length && (copied === 0 || !request.interrupted)) {
          const from = { file: source.file, offset: sourceOffset + copied };
          const to = { file: target.file, offset: targetOffset + copied };
          const more = await copySome(cluster, from, to, length - copied);
          if (more === 0) return;
          copied += more;
        }
      };
      // As with `write`, a part is a success, and the next call meets the error.
      await change(request, target, copyAll).catch((error) => {
        if (copied === 0) throw error;
      });
      if (copied > 0) target.inode.reaches(targetOffset + copied);
      return () => numberReply(copied);
    },
  };
}
