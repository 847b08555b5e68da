import type { Cluster } from '../../../client/cluster/cluster.ts';
import { INLINE_BYTES } from '../../../core/limits.ts';
import { writeInline, writeSmall } from '../../../core/protocol/mds-operations.ts';

/**
 * The simulation's writes are all small, so its clients would otherwise never upload a chunk. This
 * has the MDS take only what fits inline.
 */
export function avoidStaging(cluster: Cluster): void {
  const call = cluster.call.bind(cluster);
  cluster.call = (operation, args) => {
    if (operation !== writeSmall) return call(operation, args);
    const { file, lockedBy, ranges } = args;
    if (ranges.length > 1 || ranges[0].data.length > INLINE_BYTES) return Promise.resolve(false);
    return call(writeInline, { file, lockedBy, ...ranges[0] });
  };
}
