import { z } from 'zod';
import { FEATURE_LEVELS } from '../../cluster/feature-level.ts';
import { atHome, lockedBy } from '../mds-operations.ts';
import { returning } from '../operation.ts';
import * as value from '../values.ts';

const spaceChange = z.object({
  offset: value.offset,
  length: value.offset.min(1),
  /** Makes the range a hole. */
  clears: z.boolean(),
  /** Makes the file reach at least to the end of the range. */
  grows: z.boolean(),
  /** Fails with `EDQUOT` if the volume could not take a write of the range now. */
  needsRoom: z.boolean(),
});
export type SpaceChange = z.infer<typeof spaceChange>;

/**
 * The modes of `fallocate`. Nothing is reserved, since every write goes to a new chunk. A range with
 * very many extents is cleared in steps: the result is the offset to go on from.
 */
export const changeSpace = returning<number>()({
  ...atHome,
  name: 'changeSpace',
  kind: 'write',
  level: FEATURE_LEVELS.linux,
  args: spaceChange.extend({ file: value.grantedFile, lockedBy }),
});
