import { MAX_NAME_BYTES } from '../../../core/limits.ts';
import { volumeUsage } from '../../../core/protocol/volume-operations.ts';
import { ROOT_NODE } from '../kernel/protocol.ts';
import { putNumber, zeros } from '../kernel/replies.ts';
import type { Handlers } from '../kernel/request.ts';
import type { MountParts } from '../state/parts.ts';

const BLOCK_BYTES = 4096;

/** Only space limits the number of files, but programs would take 0 to mean that none is left. */
const FREE_FILES = 2 ** 32;

export function capacityHandlers({ cluster, inodes, diskSpace }: MountParts): Handlers {
  return {
    async statfs() {
      const asking = diskSpace.current();
      const volume = await inodes
        .directory(ROOT_NODE)
        .use((directory) => cluster.call(volumeUsage, { directory }));
      const space = await asking;
      const totalBytes = volume?.limitBytes ?? space.totalBytes;
      const freeBytes = volume
        ? Math.max(0, volume.limitBytes - volume.usedBytes)
        : space.freeBytes;
      const blocksOf = (bytes: number): number => Math.floor(bytes / BLOCK_BYTES);
      // The fields of `struct fuse_kstatfs`: blocks, bfree, bavail, files, ffree, bsize, namelen
      // and frsize.
      const reply = zeros(80);
      putNumber(reply, 0, blocksOf(totalBytes));
      putNumber(reply, 8, blocksOf(freeBytes));
      putNumber(reply, 16, blocksOf(Math.min(freeBytes, space.freeBytes)));
      putNumber(reply, 24, FREE_FILES + (volume?.files ?? 0));
      putNumber(reply, 32, FREE_FILES);
      reply.writeUInt32LE(BLOCK_BYTES, 40);
      reply.writeUInt32LE(MAX_NAME_BYTES, 44);
      reply.writeUInt32LE(BLOCK_BYTES, 48);
      return () => reply;
    },
  };
}
