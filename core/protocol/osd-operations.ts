import { z } from 'zod';
import { slotOfChunk } from '../filesystem/placement.ts';
import { CHUNK_BYTES } from '../limits.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

const osd = {
  tier: 'osd',
  slot: (args: { chunk: { id: number } }, slotCount: number) =>
    slotOfChunk(args.chunk.id, slotCount),
} as const;
const withinChunk = z.int().min(0).max(CHUNK_BYTES);

export const putChunk = returning<null>()({
  ...osd,
  name: 'putChunk',
  kind: 'upload',
  args: z.object({ chunk: value.granted, data: value.bytes(CHUNK_BYTES), crc32: z.uint32() }),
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
