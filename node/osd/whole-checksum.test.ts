import { randomBytes } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { expect, test } from 'vitest';
import { CHUNK_BYTES } from '../../core/limits.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import { BLOCK_BYTES, describeBlob } from '../storage/blobs.ts';
import { wholeChecksum } from './whole-checksum.ts';

const AROUND_BLOCKS = [1, 2, 3].flatMap((n) => [-1, 0, 1].map((more) => n * BLOCK_BYTES + more));

test.each([0, 1, 100_000, ...AROUND_BLOCKS, CHUNK_BYTES - 1, CHUNK_BYTES])(
  'the checksums of the blocks give that of %i bytes',
  (size) => {
    const bytes = randomBytes(size);
    expect(wholeChecksum(BLOB_ROW.decode(describeBlob(bytes)))).toBe(crc32(bytes));
  },
);
