import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { KiB, MAX_FILE_BYTES } from '../../core/limits.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { ArgsOf } from '../../core/protocol/operation.ts';
import { readChunk } from '../../core/protocol/osd-operations.ts';
import * as space from '../../core/protocol/ranges/space-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Caching } from '../cluster/cache.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { COMMIT_BYTES } from './commits.ts';
import { writeRuns } from './writing.ts';

const PARALLEL_CHUNKS = 8;
const MAX_READ_BYTES = 2 ** 31 - 1;
const UNSHARED_BYTES = 64 * KiB;
const GRANT_ONLY = ['EKEYEXPIRED'];

function checkOffset(value: number, what: string): void {
  if (!Number.isSafeInteger(value) || value < 0)
    throw new DirPathError('EINVAL', `${what} must be a whole number, 0 or more`);
  if (value > MAX_FILE_BYTES)
    throw new DirPathError('EFBIG', `a file has at most ${MAX_FILE_BYTES} bytes`);
}

export async function readLaidOut(
  cluster: Cluster,
  { inline, extents, end, staged = [] }: mds.Layout,
  offset: number,
): Promise<Buffer> {
  const fetch = ({
    chunk,
    grant,
    chunkOffset,
    length,
  }: mds.Layout['extents'][number]): Promise<Buffer> =>
    cluster.call(readChunk, { chunk: { id: chunk, grant }, offset: chunkOffset, length });
  const [first] = extents;
  // A small reply shares its buffer with others, which the caller must not keep alive.
  if (first?.length === end - offset && first.length >= UNSHARED_BYTES) return fetch(first);
  const bytes = Buffer.alloc(end - offset);
  inline.copy(bytes);
  for (const { start, data } of staged) data.copy(bytes, start - offset);
  await forEachParallel(extents, PARALLEL_CHUNKS, async (extent) =>
    (await fetch(extent)).copy(bytes, extent.start - offset),
  );
  return bytes;
}

/** Runs `work` on a layout, and again on a newer one if it finds a chunk gone. */
export function withLayout<T>(
  cluster: Cluster,
  range: ArgsOf<typeof mds.readLayout>,
  caching: Caching,
  work: (layout: mds.Layout) => Promise<T>,
): Promise<T> {
  const { id, grant } = range.file;
  let versionWithGap: number | undefined;
  return cluster.restarting(
    async (attempt) => {
      const { result: layout } = await cluster.read(
        mds.readLayout,
        // A retry leaves out the directory, which sends it to the primary. A reader may be behind,
        // and would name the same chunks again.
        attempt === 0 ? range : { ...range, file: { id, grant } },
        attempt === 0 ? caching : 'none',
      );
      try {
        return await work(layout);
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error;
        // A chunk goes away when its bytes are overwritten or compacted, and then the file has a
        // new version.
        if (layout.version === versionWithGap)
          throw new DirPathError('EIO', 'a chunk of the file is missing; run `dirpath fsck`');
        versionWithGap = layout.version;
        throw new DirPathError('ERESTART');
      }
    },
    ['ERESTART', ...GRANT_ONLY],
  );
}

/** Fewer bytes than `length` only at the end of the file. */
export async function readRange(
  cluster: Cluster,
  file: Granted,
  offset: number,
  length: number,
  caching: Caching = 'repeated',
): Promise<Buffer> {
  checkOffset(offset, 'the offset');
  checkOffset(length, 'the length');
  const pieces: Buffer[] = [];
  let at = offset;
  for (;;) {
    const some = Math.min(COMMIT_BYTES, offset + length - at);
    const range = { file, offset: at, length: some, withStaged: true };
    const { bytes, size } = await withLayout(cluster, range, caching, async (layout) => ({
      bytes: await readLaidOut(cluster, layout, range.offset),
      size: layout.size,
    }));
    const end = Math.min(size, offset + length);
    if (end - offset > MAX_READ_BYTES)
      throw new DirPathError('EFBIG', 'that is too much for one buffer; use a stream');
    pieces.push(bytes);
    at += bytes.length;
    if (at >= end) return pieces.length === 1 ? bytes : Buffer.concat(pieces);
  }
}

/** A null offset appends. */
export async function writeRange(
  cluster: Cluster,
  file: Granted,
  offset: number | null,
  data: Buffer,
): Promise<void> {
  if (offset !== null) {
    checkOffset(offset, 'the offset');
    checkOffset(offset + data.length, 'the end');
  }
  await writeRuns(cluster, file, [{ offset, buffers: [data] }]);
}

export async function truncate(cluster: Cluster, file: Granted, size: number): Promise<void> {
  checkOffset(size, 'the size');
  // A file with very many extents shrinks in steps.
  let isDone = false;
  while (!isDone) {
    isDone = await cluster.session.fenced(file.id, (lockedBy) =>
      cluster.call(mds.truncate, { file, size, lockedBy }),
    );
  }
}

export async function changeSpace(
  cluster: Cluster,
  file: Granted,
  change: space.SpaceChange,
): Promise<void> {
  const end = change.offset + change.length;
  for (let { offset } = change; offset < end; ) {
    const rest = { ...change, file, offset, length: end - offset };
    offset = await cluster.session.fenced(file.id, (lockedBy) =>
      cluster.call(space.changeSpace, { ...rest, lockedBy }),
    );
  }
}
