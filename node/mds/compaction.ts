import { crc32 } from 'node:zlib';
import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode } from '../../core/errors.ts';
import { CHUNK_BYTES, KiB } from '../../core/limits.ts';
import type { Extent } from '../../core/protocol/mds-operations.ts';
import { putChunk, readChunk } from '../../core/protocol/osd-operations.ts';
import type { Claims } from '../../core/security/keys.ts';
import { bury } from '../history/kept-chunks.ts';
import { getFile, putFile } from '../namespace/records.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idInKey } from '../schema/keys.ts';
import { FRAGMENTED_ROW, LIVE_ROW, UPLOAD_ROW } from '../schema/rows.ts';
import type { ServiceContext } from '../service/service.ts';
import {
  COMPACTION_DELAY_MS,
  endOf,
  extentsIn,
  markFragmented,
  punch,
  putExtent,
} from './extents.ts';
import { beginUploads, commitUpload } from './uploads.ts';

const SMALL_EXTENT_BYTES = CHUNK_BYTES / 4;
const MIN_SMALL_CHUNKS = 8;
const MIN_WASTED_BYTES = 64 * KiB;
const MAX_EXTENTS = 4096;
const WINDOWS_PER_SWEEP = 64;
const PARALLEL_READS = 8;
const OWN_CLAIMS: Claims = { kind: 'cluster' };

interface Job {
  file: number;
  chunk: number;
  size: number;
  /** In file order, each with its offset in the new chunk. */
  sources: (Extent & { packedAt: number })[];
}

/**
 * The extents of a window that are worth rewriting: many small ones, or those that keep a mostly
 * dead chunk alive.
 */
function choose(batch: WriteBatch, file: number, window: number): Extent[] {
  const isWasteful = ({ chunk }: Extent): boolean => {
    const { size = 0, liveBytes = 0 } = batch.get(LIVE_ROW, chunk) ?? {};
    return size - liveBytes >= Math.max(MIN_WASTED_BYTES, liveBytes);
  };
  const extents = extentsIn(
    batch,
    file,
    window * CHUNK_BYTES,
    (window + 1) * CHUNK_BYTES,
    MAX_EXTENTS,
  );
  const poor = extents.filter((extent) => extent.length < SMALL_EXTENT_BYTES || isWasteful(extent));
  return new Set(poor.map(({ chunk }) => chunk)).size >= MIN_SMALL_CHUNKS || poor.some(isWasteful)
    ? poor
    : [];
}

function plan(batch: WriteBatch): Job | undefined {
  for (const { key } of batch.first(FRAGMENTED_ROW, WINDOWS_PER_SWEEP)) {
    const file = idInKey(key);
    batch.delete(key);
    batch.sweepWithin(0);
    const sources: Job['sources'] = [];
    let size = 0;
    for (const extent of choose(batch, file, idInKey(key, 1))) {
      if (size + extent.length > CHUNK_BYTES) break;
      sources.push({ ...extent, packedAt: size });
      size += extent.length;
    }
    if (sources.length > 0)
      return { file, chunk: beginUploads(batch, file, 1, null)[0] as number, size, sources };
  }
  return undefined;
}

/**
 * Points whatever is left of the sources at the new chunk. What was overwritten meanwhile keeps its
 * newer bytes.
 */
function swapIn(batch: WriteBatch, { file, chunk, size, sources }: Job, stored: boolean): void {
  const record = getFile(batch, file);
  const replaced: Extent[] = [];
  const packed: Extent[] = [];
  for (const source of record && stored ? sources : []) {
    for (const extent of extentsIn(batch, file, source.start, endOf(source))) {
      if (extent.chunk !== source.chunk) continue;
      replaced.push(extent);
      const chunkOffset = source.packedAt + extent.start - source.start;
      const last = packed.at(-1);
      if (last && endOf(last) === extent.start && last.chunkOffset + last.length === chunkOffset)
        last.length += extent.length;
      else packed.push({ ...extent, chunk, chunkOffset });
    }
  }
  if (!record || !packed[0]) {
    batch.delete(UPLOAD_ROW.key(chunk));
    bury(batch, chunk);
    return;
  }
  const liveBytes = packed.reduce((sum, extent) => sum + extent.length, 0);
  commitUpload(batch, chunk, { file, size, liveBytes });
  punch(batch, file, replaced);
  for (const extent of packed) putExtent(batch, file, extent);
  // The window may have had more than fitted.
  markFragmented(batch, file, packed[0]);
  putFile(batch, file, { ...record, version: record.version + 1 });
}

/** Rewrites one fragmented window of a file as one chunk, while the file stays in use. */
export async function compact({ router, grants }: ServiceContext, primary: Primary): Promise<void> {
  const job = await primary.run(plan);
  if (!job) return;
  const data = Buffer.allocUnsafe(job.size);
  let stored = true;
  try {
    await forEachParallel(
      job.sources,
      PARALLEL_READS,
      async ({ chunk, chunkOffset, length, packedAt }) => {
        const bytes = await router.call(readChunk, {
          chunk: grants.forChunk(OWN_CLAIMS, 'read', chunk),
          offset: chunkOffset,
          length,
        });
        bytes.copy(data, packedAt);
      },
    );
    await router.call(putChunk, {
      chunk: grants.forChunk(OWN_CLAIMS, 'write', job.chunk),
      data,
      crc32: crc32(data),
    });
  } catch (error) {
    // After any other failure the chunk may still arrive, so its upload is left to expire.
    if (!hasCode(error, 'ENOENT', 'ENOSPC')) throw error;
    stored = false;
  }
  await primary.run((batch) => {
    swapIn(batch, job, stored);
    batch.sweepWithin(COMPACTION_DELAY_MS);
  });
}
