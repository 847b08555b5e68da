import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import type { Gathered } from '../codec.ts';
import { slotOfChunk } from '../filesystem/placement.ts';
import { CHUNK_BYTES } from '../limits.ts';
import { type Operation, returning } from './operation.ts';
import * as value from './values.ts';

const osd = {
  tier: 'osd',
  slot: (args: { chunk: { id: number } }, slotCount: number) =>
    slotOfChunk(args.chunk.id, slotCount),
} as const;
const withinChunk = z.int().min(0).max(CHUNK_BYTES);

const upload = z.object({
  chunk: value.granted,
  data: value.bytes(CHUNK_BYTES),
  crc32: z.uint32(),
});
export type Upload = z.infer<typeof upload>;

export const putChunk = returning<null>()({
  ...osd,
  name: 'putChunk',
  kind: 'upload',
  args: upload,
});

/** The same call, for a caller whose bytes are in several buffers. */
export const putGathered = putChunk as unknown as Operation<
  Omit<Upload, 'data'> & { data: Gathered },
  null
>;

export const MAX_CHUNKS_PER_CALL = 64;

/**
 * Goes to the primary of the first chunk's slot, which stores those whose slots it serves. The
 * result has the positions of the others.
 */
export const putChunks = returning<number[]>()({
  tier: 'osd',
  name: 'putChunks',
  kind: 'upload',
  level: FEATURE_LEVELS.journal,
  args: z.object({ uploads: z.array(upload).min(1).max(MAX_CHUNKS_PER_CALL) }),
  slot: ({ uploads }, slotCount) => osd.slot(uploads[0] as Upload, slotCount),
  weight: ({ uploads }) => uploads.length,
});

export const readChunk = returning<Buffer>()({
  ...osd,
  name: 'readChunk',
  kind: 'download',
  args: z.object({ chunk: value.granted, offset: withinChunk, length: withinChunk }),
});

export const deleteChunk = returning<null>()({
  ...osd,
  name: 'deleteChunk',
  kind: 'peer',
  args: z.object({ chunk: z.object({ id: value.id }) }),
});

export const MAX_DELETES_PER_CALL = 512;

/**
 * Goes to the primary of the first chunk's slot, which deletes those whose slots it serves. The
 * result has the ids of the others.
 */
export const deleteChunks = returning<number[]>()({
  tier: 'osd',
  name: 'deleteChunks',
  kind: 'peer',
  level: FEATURE_LEVELS.bulk,
  args: z.object({ ids: z.array(value.id).min(1).max(MAX_DELETES_PER_CALL) }),
  slot: ({ ids }, slotCount) => slotOfChunk(ids[0] as number, slotCount),
  weight: ({ ids }) => ids.length,
});
