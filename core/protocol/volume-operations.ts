import { z } from 'zod';
import { returning } from './operation.ts';
import * as value from './values.ts';

// A volume is a directory whose tree is counted, and limited, as a whole. It is named by that
// directory's id.

export const NO_VOLUME = 0;

export interface VolumeUsage {
  limitBytes: number;
  /** File data, without holes. It lags by a second or two. */
  usedBytes: number;
  files: number;
}

const index = { tier: 'index', slot: () => 0 } as const;

/** Makes an empty directory a volume, or changes a volume's limit. Volumes do not nest. */
export const setQuota = returning<null>()({
  ...index,
  name: 'setQuota',
  kind: 'admin',
  args: z.object({ directory: value.id, limitBytes: z.int().min(0) }),
});

/** Of the volume that the directory is in; null if there is none. */
export const volumeUsage = returning<VolumeUsage | null>()({
  ...index,
  name: 'volumeUsage',
  kind: 'read',
  args: z.object({ directory: value.granted }),
});

/**
 * An MDS gives the totals of the slots that it leads, and learns how many bytes each of those
 * volumes has left. That is not `exact` while members count under different tables, and so may
 * count a slot twice.
 */
export const reportUsage = returning<{ bytesLeft: number[]; exact: boolean }>()({
  ...index,
  name: 'reportUsage',
  kind: 'peer',
  args: z.object({
    member: z.string(),
    version: z.int(),
    volumes: z.array(z.tuple([value.id, z.number(), z.number()])),
  }),
});
