import { MAX_NAME_BYTES } from '../../../core/limits.ts';
import { volumeUsage } from '../../../core/protocol/volume-operations.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { askDisks } from '../../cluster/disks.ts';
import { ROOT_NODE } from '../kernel/protocol.ts';
import { putNumber, zeros } from '../kernel/replies.ts';
import type { Handlers } from '../kernel/request.ts';
import type { MountParts } from '../state/parts.ts';

const BLOCK_BYTES = 4096;

const KEPT_MS = 1000;
/** Only space limits the number of files, but programs would take 0 to mean that none is left. */
const FREE_FILES = 2 ** 32;

interface Space {
  totalBytes: number;
  freeBytes: number;
}

/**
 * What the object servers that answer can hold, with each byte stored as often as the cluster asks.
 */
async function clusterSpace(cluster: Cluster): Promise<Space> {
  const { copies } = cluster.table('osd');
  const space = { totalBytes: 0, freeBytes: 0 };
  for (const disk of await askDisks(cluster)) {
    if (!disk) continue;
    space.totalBytes += disk.totalBytes / copies;
    space.freeBytes += Math.max(0, disk.freeBytes - disk.reserveBytes) / copies;
  }
  return space;
}

export function capacityHandlers({ cluster, inodes }: MountParts): Handlers {
  let kept: { space: Promise<Space>; until: number } | undefined;
  return {
    async statfs() {
      const now = cluster.environment.clock.monotonicMs();
      if (!kept || kept.until < now) kept = { space: clusterSpace(cluster), until: now + KEPT_MS };
      const volume = await inodes
        .directory(ROOT_NODE)
        .use((directory) => cluster.call(volumeUsage, { directory }));
      const space = await kept.space;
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
