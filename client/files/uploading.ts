import { crc32 } from 'node:zlib';
import { Gathered, lengthOf } from '../../core/codec.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { CHUNK_BYTES } from '../../core/limits.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import { putGathered } from '../../core/protocol/osd-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { type Run, regroup } from './commits.ts';

const PARALLEL_CHUNKS = 8;
/** With more pieces than this, one copy costs less than handling each. */
const MAX_PIECES = 128;

async function takeChunks(cluster: Cluster, file: Granted, wanted: number): Promise<Granted[]> {
  const { session } = cluster;
  const spares = session.spareChunks.take(file.id, wanted);
  const count = wanted - spares.length;
  if (count === 0) return spares;
  const fresh = await cluster.call(mds.allocateChunks, {
    file,
    session: await session.id(),
    count,
  });
  return [...spares, ...fresh];
}

function put(cluster: Cluster, chunk: Granted, buffers: Buffer[]): Promise<null> {
  const pieces = buffers.length > MAX_PIECES ? [Buffer.concat(buffers)] : buffers;
  const checksum = pieces.reduce((before, piece) => crc32(piece, before), 0);
  return cluster.call(putGathered, { chunk, data: new Gathered(pieces), crc32: checksum });
}

/** After a failure. It does nothing to chunks whose commit went through after all. */
export function abandonChunks(cluster: Cluster, file: Granted, chunks: { id: number }[]): void {
  cluster.session.spareChunks.drop(file.id);
  if (chunks.length === 0) return;
  cluster.call(mds.abandonChunks, { file, chunks: chunks.map(({ id }) => id) }).catch(() => {});
}

/** Packs the runs of one commit into chunks, and stores those. Nobody sees them until it is made. */
export async function uploadChunks(
  cluster: Cluster,
  file: Granted,
  runs: Run[],
): Promise<mds.StoredChunk[]> {
  const contents = regroup(
    runs.flatMap(({ buffers }) => buffers),
    CHUNK_BYTES,
  );
  const granted = await takeChunks(cluster, file, contents.length);
  const uploads = granted.map((chunk, index) => ({ chunk, buffers: contents[index] as Buffer[] }));
  try {
    await forEachParallel(uploads, PARALLEL_CHUNKS, ({ chunk, buffers }) =>
      put(cluster, chunk, buffers),
    );
  } catch (error) {
    abandonChunks(cluster, file, granted);
    throw error;
  }
  return uploads.map(({ chunk, buffers }) => ({ id: chunk.id, length: lengthOf(buffers) }));
}
