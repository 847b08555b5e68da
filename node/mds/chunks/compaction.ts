import { crc32 } from 'node:zlib';
import { allows } from '../../../core/cluster/feature-level.ts';
import type { Table } from '../../../core/cluster/table.ts';
import { lengthOf } from '../../../core/codec.ts';
import { forEachParallel } from '../../../core/concurrency.ts';
import { hasCode } from '../../../core/errors.ts';
import { CHUNK_BYTES } from '../../../core/limits.ts';
import { commitRanges, type Extent } from '../../../core/protocol/mds-operations.ts';
import { putChunk, readChunk } from '../../../core/protocol/osd-operations.ts';
import type { Claims } from '../../../core/security/keys.ts';
import { bury } from '../../history/kept-chunks.ts';
import { getFile, putFile } from '../../namespace/records.ts';
import {
  DRAIN_DELAY_MS,
  putStaging,
  stagedBytes,
  stagedWeight,
  stagingOf,
} from '../../namespace/staging.ts';
import { COMPACTION_DELAY_MS, markFragmented } from '../../namespace/windows.ts';
import type { Primary } from '../../replica/primary.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';
import { idInKey } from '../../schema/keys.ts';
import {
  FILE_ROW,
  FRAGMENTED_ROW,
  LIVE_ROW,
  RESERVATION_ROW,
  STAGED_ROW,
  STAGING_ROW,
  UPLOAD_ROW,
} from '../../schema/rows.ts';
import type { ServiceContext } from '../../service/service.ts';
import { endOf, extentsIn, isWasteful, punch, putExtent, spreadOf } from './extents.ts';
import { beginUploads, commitUpload } from './uploads.ts';

// Compaction rewrites some of a file's extents as one new chunk, while the file stays in use. It
// *drains* staged chunks to the OSDs, and it tidies the 4 MiB windows that writes have marked.
//
// One step of the slot plans a job: it notes the extents, and begins an upload. The bytes are then
// gathered and stored with no lock held, and a second step swaps the new chunk in. That is safe
// because a chunk's bytes never change, and never move within their file. So an extent that still
// has a source's chunk, within that source's span, has exactly the bytes that were gathered. A job
// that breaks off leaves only an upload, which expires.

const SMALL_EXTENT_BYTES = CHUNK_BYTES / 4;
const MIN_SMALL_CHUNKS = 8;
/** Each place where two small extents meet costs a reader one more call. */
const MIN_SEAMS = 64;
const MAX_EXTENTS = 4096;
const WINDOWS_PER_SWEEP = 64;
const PARALLEL_READS = 8;
const PARALLEL_DRAINS = 8;
const OWN_CLAIMS: Claims = { kind: 'cluster' };

interface Source extends Extent {
  /** Its offset in the new chunk. */
  packedAt: number;
  /** If its chunk is staged. */
  bytes: Buffer | undefined;
}

interface Job {
  file: number;
  chunk: number;
  size: number;
  /** In file order. */
  sources: Source[];
}

/** For as many of the extents as fit in a chunk. */
function beginJob(batch: WriteBatch, file: number, extents: Extent[]): Job {
  const sources: Source[] = [];
  let size = 0;
  for (const extent of extents) {
    if (size + extent.length > CHUNK_BYTES) break;
    sources.push({ ...extent, packedAt: size, bytes: stagedBytes(batch, extent) });
    size += extent.length;
  }
  return { file, chunk: beginUploads(batch, file, 1, null)[0] as number, size, sources };
}

/**
 * The extents of a window that are worth rewriting: many small ones, or those that keep a mostly
 * dead chunk alive. Staged ones wait for the drain.
 */
function choose(batch: WriteBatch, file: number, window: number): Extent[] {
  const wastes = ({ chunk }: Extent): boolean => {
    const live = batch.get(LIVE_ROW, chunk);
    return live !== undefined && isWasteful(live);
  };
  const extents = extentsIn(
    batch,
    file,
    window * CHUNK_BYTES,
    (window + 1) * CHUNK_BYTES,
    MAX_EXTENTS,
  );
  const poor = extents
    .filter((extent) => extent.length < SMALL_EXTENT_BYTES || wastes(extent))
    .filter((extent) => !stagedBytes(batch, extent));
  const chunks = new Set(poor.map(({ chunk }) => chunk));
  const seams = poor.filter((extent, index) => poor[index + 1]?.start === endOf(extent));
  const isWorthIt =
    chunks.size >= MIN_SMALL_CHUNKS || seams.length >= MIN_SEAMS || poor.some(wastes);
  return isWorthIt ? poor : [];
}

function planWindow(batch: WriteBatch): Job | undefined {
  for (const { key } of batch.first(FRAGMENTED_ROW, WINDOWS_PER_SWEEP)) {
    const file = idInKey(key);
    batch.delete(key);
    batch.sweepWithin(0);
    const extents = choose(batch, file, idInKey(key, 1));
    if (extents.length > 0) return beginJob(batch, file, extents);
  }
  return undefined;
}

/** A job for each file that has staged bytes, once they are due. */
function planDrain(batch: WriteBatch): Job[] {
  if (!batch.get(STAGING_ROW)) return [];
  const dueInMs = stagingOf(batch).drainAtMs - batch.nowMs;
  // A longer wait can only come from another clock.
  if (dueInMs > 0 && dueInMs <= DRAIN_DELAY_MS) {
    batch.sweepWithin(dueInMs);
    return [];
  }
  const byFile = new Map<number, Extent[]>();
  let bytes = 0;
  for (const { key, value: staged } of batch.first(STAGED_ROW, Number.POSITIVE_INFINITY)) {
    const { file, start, data } = staged;
    bytes += stagedWeight(staged);
    for (const extent of extentsIn(batch, file, start, start + data.length)) {
      if (extent.chunk !== idInKey(key)) continue;
      if (!byFile.get(file)?.push(extent)) byFile.set(file, [extent]);
    }
  }
  // The weight is counted anew, since fsck's repairs do not keep it.
  putStaging(batch, { bytes, drainAtMs: batch.nowMs + DRAIN_DELAY_MS });
  batch.sweepWithin(DRAIN_DELAY_MS);
  return [...byFile].map(([file, extents]) =>
    beginJob(
      batch,
      file,
      extents.sort((a, b) => a.start - b.start),
    ),
  );
}

/**
 * Points whatever is left of the sources at the new chunk. What was overwritten meanwhile keeps its
 * newer bytes.
 */
function swapIn(batch: WriteBatch, table: Table, job: Job, stored: boolean): void {
  const { file, chunk, size, sources } = job;
  // A transaction that has reserved the file may append to it with an earlier stamp, which views of
  // the past could not put in order. So the job is done again later.
  const isReserved = batch.get(RESERVATION_ROW, FILE_ROW.key(file)) !== undefined;
  if (isReserved) for (const source of sources) markFragmented(batch, file, source);
  const record = isReserved ? undefined : getFile(batch, file);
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
  if (!record || packed.length === 0) {
    batch.delete(UPLOAD_ROW.key(chunk));
    bury(batch, chunk);
    return;
  }
  const liveBytes = lengthOf(packed);
  const spread = allows(table, commitRanges) ? spreadOf(packed) : undefined;
  commitUpload(batch, chunk, { file, size, liveBytes, spread });
  punch(batch, file, replaced);
  for (const extent of packed) {
    putExtent(batch, file, extent);
    // Its window may have had more than fitted, or have one small chunk more now.
    markFragmented(batch, file, extent);
  }
  putFile(batch, file, { ...record, version: record.version + 1 });
}

async function rewrite(
  { router, grants }: ServiceContext,
  primary: Primary,
  job: Job,
): Promise<void> {
  const fetch = ({ chunk, chunkOffset, length }: Extent): Promise<Buffer> =>
    router.call(readChunk, {
      chunk: grants.forChunk(OWN_CLAIMS, 'read', chunk),
      offset: chunkOffset,
      length,
    });
  const data = Buffer.allocUnsafe(job.size);
  let stored = true;
  try {
    await forEachParallel(job.sources, PARALLEL_READS, async (source) => {
      const bytes = source.bytes ?? (await fetch(source));
      bytes.copy(data, source.packedAt);
    });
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
    swapIn(batch, primary.table, job, stored);
    batch.sweepWithin(COMPACTION_DELAY_MS);
  });
}

/** Drains the slot if that is due, and rewrites one window. */
export async function compact(context: ServiceContext, primary: Primary): Promise<void> {
  const drains = await primary.run(planDrain);
  await forEachParallel(drains, PARALLEL_DRAINS, (job) => rewrite(context, primary, job));
  const job = await primary.run(planWindow);
  if (job) await rewrite(context, primary, job);
}
