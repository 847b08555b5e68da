import { within } from '../../../core/environment.ts';
import { MAX_NAME_BYTES } from '../../../core/limits.ts';
import { capacity } from '../../../core/protocol/control-procedures.ts';
import { volumeUsage } from '../../../core/protocol/volume-operations.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { ROOT_NODE } from '../kernel/protocol.ts';
import { putNumber, zeros } from '../kernel/replies.ts';
import type { Handlers } from '../kernel/request.ts';
import type { MountParts } from '../state/parts.ts';

const BLOCK_BYTES = 4096;
const ANSWER_MS = 2000;
const KEPT_MS = 1000;
/** Only space limits the number of files. Programs take 0 for none. */
const FREE_FILES = 2 ** 32;

interface Space {
  totalBytes: number;
  freeBytes: number;
}

/**
 * What the object servers that answer can hold, with each byte stored as often as the cluster asks.
 */
async function clusterSpace(cluster: Cluster): Promise<Space> {
  const { members, copies } = cluster.table('osd');
  const asked = members
    .filter(({ state }) => state !== 'down')
    .map((member) =>
      within(cluster.environment.clock, ANSWER_MS, cluster.pool.call(member, capacity, null)).catch(
        () => {},
      ),
    );
  const space = { totalBytes: 0, freeBytes: 0 };
  for (const disk of await Promise.all(asked)) {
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
      const blocks = [totalBytes, freeBytes, Math.min(freeBytes, space.freeBytes)].map((bytes) =>
        Math.floor(bytes / BLOCK_BYTES),
      );
      const reply = zeros(80);
      for (const [at, count] of [
        ...blocks,
        FREE_FILES + (volume?.files ?? 0),
        FREE_FILES,
      ].entries())
        putNumber(reply, at * 8, count);
      for (const [at, size] of [BLOCK_BYTES, MAX_NAME_BYTES, BLOCK_BYTES].entries())
        reply.writeUInt32LE(size, 40 + at * 4);
      return () => reply;
    },
  };
}
