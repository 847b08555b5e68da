import { lengthOf } from '../../core/codec.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode, invariant } from '../../core/errors.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { commitsOf, type Run } from './commits.ts';
import { abandonChunks, uploadChunks } from './uploading.ts';

// A small write is one call, which carries its bytes to the MDS. Any other packs all its runs into
// chunks, stores those on the OSDs, and commits them in one call. Until then nobody sees any of it.
//
// Below the feature level of those two calls, each run goes by itself, and only the first bytes of
// a file can go to the MDS.

const PARALLEL_RUNS = 16;

const joined = (buffers: Buffer[]): Buffer =>
  buffers.length === 1 ? (buffers[0] as Buffer) : Buffer.concat(buffers);

/** An append may, for all that we know. */
const mayFitInline = ({ offset, buffers }: Run): boolean =>
  (offset ?? 0) + lengthOf(buffers) <= INLINE_BYTES;

function isSmall(cluster: Cluster, runs: Run[]): boolean {
  const bytes = lengthOf(runs.flatMap(({ buffers }) => buffers));
  if (runs.length > mds.MAX_SMALL_RANGES || bytes > mds.MAX_SMALL_BYTES) return false;
  if (runs.every(mayFitInline)) return true;
  // It is most likely the whole file, and staging would only store it twice.
  const isFromStart = runs.length === 1 && runs[0]?.offset === 0;
  return !isFromStart && mds.allowsStaging(cluster.table('mds'));
}

/** False if the MDS has no place for them. */
function writeSmall(cluster: Cluster, file: Granted, runs: Run[]): Promise<boolean> {
  const ranges = runs.map(({ offset, buffers }) => ({ offset, data: joined(buffers) }));
  return cluster.session.fenced(file.id, (lockedBy) => {
    if (cluster.router.allows(mds.writeSmall))
      return cluster.call(mds.writeSmall, { file, ranges, lockedBy });
    return cluster.call(mds.writeInline, { file, ...onlyOne(ranges), lockedBy });
  });
}

function onlyOne<Range>(ranges: Range[]): Range {
  invariant(ranges.length === 1, 'a call of the first feature level has one range');
  return ranges[0] as Range;
}

async function commit(
  cluster: Cluster,
  file: Granted,
  runs: Run[],
  chunks: mds.StoredChunk[],
): Promise<void> {
  const { session } = cluster;
  if (!cluster.router.allows(mds.commitRanges)) {
    const { offset } = onlyOne(runs);
    await session.fenced(file.id, (lockedBy) =>
      cluster.call(mds.commitChunks, { file, offset, chunks, lockedBy }),
    );
    return;
  }
  const ranges = runs.map(({ offset, buffers }) => ({ offset, length: lengthOf(buffers) }));
  const sparesFor = session.spareChunks.isWorthAsking(file.id) ? await session.id() : undefined;
  const spares = await session.fenced(file.id, (lockedBy) =>
    cluster.call(mds.commitRanges, { file, ranges, chunks, sparesFor, lockedBy }),
  );
  session.spareChunks.add(file.id, spares);
}

async function writeChunks(
  cluster: Cluster,
  file: Granted,
  runs: Run[],
  upload: Promise<mds.StoredChunk[]> | undefined,
): Promise<void> {
  let chunks: mds.StoredChunk[] = [];
  try {
    chunks = await (upload ?? uploadChunks(cluster, file, runs));
    await commit(cluster, file, runs, chunks);
  } catch (error) {
    abandonChunks(cluster, file, chunks);
    if (hasCode(error, 'EKEYEXPIRED')) await cluster.session.renew();
    throw error;
  }
}

/** `upload` is that of these runs, if it was begun ahead of this call. */
export function commitRuns(
  cluster: Cluster,
  file: Granted,
  runs: Run[],
  upload?: Promise<mds.StoredChunk[]>,
): Promise<void> {
  return cluster.restarting(
    (attempt) => writeChunks(cluster, file, runs, attempt === 0 ? upload : undefined),
    ['EKEYEXPIRED'],
  );
}

async function writeAtOnce(cluster: Cluster, file: Granted, runs: Run[]): Promise<void> {
  if (isSmall(cluster, runs) && (await writeSmall(cluster, file, runs))) return;
  try {
    await commitRuns(cluster, file, runs);
  } catch (error) {
    // Together they replace more extents than one commit can, and each alone may not.
    if (!hasCode(error, 'EMSGSIZE') || runs.length === 1) throw error;
    const half = runs.length >>> 1;
    await writeAtOnce(cluster, file, runs.slice(0, half));
    await writeAtOnce(cluster, file, runs.slice(half));
  }
}

/** The runs ascend, and do not overlap. */
export async function writeRuns(cluster: Cluster, file: Granted, runs: Run[]): Promise<void> {
  const groups = cluster.router.allows(mds.commitRanges) ? [runs] : runs.map((run) => [run]);
  await forEachParallel(groups, PARALLEL_RUNS, async (group) => {
    for (const together of commitsOf(group)) await writeAtOnce(cluster, file, together);
  });
}
