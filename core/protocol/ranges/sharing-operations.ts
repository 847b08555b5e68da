import { z } from 'zod';
import { FEATURE_LEVELS } from '../../cluster/feature-level.ts';
import { slotOfChunk } from '../../filesystem/placement.ts';
import { CHUNK_BYTES } from '../../limits.ts';
import { atHome, lockedBy, storedChunk } from '../mds-operations.ts';
import { returning } from '../operation.ts';
import * as value from '../values.ts';

// A copy that moves no bytes takes the three steps of a write: ids from the MDS, chunks on the OSDs,
// and a commit. Only the second differs, which makes each new chunk an alias of one that is there.
// The head of node/osd/aliases.ts says why that is safe.

export const MAX_ALIASES = 256;
/** Each of a layout's extents, and a hole on either side of it. */
const MAX_SHARED_RANGES = 2 * MAX_ALIASES + 1;

/**
 * For each of the chunks, a new one in the same slot of the OSDs. Null if the slot cannot spare the
 * ids just now, and the bytes must be copied.
 */
export const allocateAliases = returning<value.Granted[] | null>()({
  ...atHome,
  name: 'allocateAliases',
  kind: 'write',
  level: FEATURE_LEVELS.linux,
  args: z.object({
    file: value.grantedFile,
    session: value.session,
    chunks: z.array(value.id).min(1).max(MAX_ALIASES),
  }),
});

/** A grant to read `source`, and one to write `alias`. */
const alias = z.object({ source: value.granted, alias: value.granted });
export type Alias = z.infer<typeof alias>;

/**
 * Goes to the primary of the first chunk's slot. The result has each chunk's size, or null if that
 * server does not serve its slot. It always serves the first.
 */
export const putAliases = returning<(number | null)[]>()({
  tier: 'osd',
  name: 'putAliases',
  kind: 'upload',
  level: FEATURE_LEVELS.linux,
  args: z.object({ aliases: z.array(alias).min(1).max(MAX_ALIASES) }),
  slot: ({ aliases }, slotCount) => slotOfChunk((aliases[0] as Alias).alias.id, slotCount),
  weight: ({ aliases }) => aliases.length,
});

const sharedRange = z.object({
  offset: value.offset,
  length: value.offset.min(1),
  /** Null for a hole. */
  source: z.object({ chunk: value.id, chunkOffset: z.int().min(0).max(CHUNK_BYTES) }).nullable(),
});
export type SharedRange = z.infer<typeof sharedRange>;

/** Replaces ascending ranges with holes, and with parts of the chunks. Each chunk must be used. */
export const commitAliases = returning<null>()({
  ...atHome,
  name: 'commitAliases',
  kind: 'write',
  level: FEATURE_LEVELS.linux,
  args: z.object({
    file: value.grantedFile,
    lockedBy,
    chunks: z.array(storedChunk).max(MAX_ALIASES),
    ranges: z.array(sharedRange).min(1).max(MAX_SHARED_RANGES),
  }),
});
