import { type Administrator, type MetadataSlot, metadataSlots } from '../../core/admin/snapshot.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { MAX_SLOTS } from '../../core/limits.ts';
import {
  beginRebuild,
  type Checkpoint,
  FIRST_IMAGE_CHUNK,
  readCatalog,
} from '../../core/protocol/history-operations.ts';
import { forEachSlot, pagesOf } from '../inspection/source.ts';
import { idInKey } from '../schema/keys.ts';
import { ALIAS_ROW, BLOB_ROW } from '../schema/rows.ts';
import { blobSize } from '../storage/blobs.ts';
import { readCheckpoint } from './checkpoint.ts';
import { clearSlot, closeSlot, inspectSlot, loadChunks, loadRows, reopenSlot } from './loading.ts';

const PARALLEL_SLOTS = 32;
const PARALLEL_PAGES = 8;
const CHUNKS_PER_CALL = 256;

export interface RebuildOptions {
  /** The default is the newest. */
  checkpoint?: number | undefined;
  /** Replaces a file system that has names in it. */
  overwrite?: boolean | undefined;
  progress?(step: string): void;
}

export function findCheckpoint(checkpoints: Checkpoint[], number: number | undefined): Checkpoint {
  const found = checkpoints.findLast(
    (checkpoint) => number === undefined || checkpoint.number === number,
  );
  if (found) return found;
  throw new DirPathError(
    'ENOENT',
    `there is no checkpoint${number === undefined ? '' : ` ${number}`}; see \`dirpath history\``,
  );
}

async function forEachStoredChunk(
  cluster: Administrator,
  visit: (chunks: [id: number, size: number][]) => unknown,
): Promise<void> {
  await forEachSlot(
    cluster,
    async (at) => {
      for await (const { rows } of pagesOf(
        cluster,
        at,
        BLOB_ROW.key(0),
        BLOB_ROW.key(FIRST_IMAGE_CHUNK),
      ))
        await visit(rows.map(([key, row]) => [idInKey(key), blobSize(row)]));
      for await (const { rows } of pagesOf(cluster, at, ...ALIAS_ROW.range))
        await visit(rows.map(([key, row]) => [idInKey(key), ALIAS_ROW.decode(row).size]));
    },
    ['osd'],
  );
}

/** Tells each MDS slot of the chunks that it once gave out. */
async function tellOfChunks(cluster: Administrator, counter: number): Promise<void> {
  const waiting = cluster.table('mds').slots.map((): [number, number][] => []);
  const send = async (slot: number): Promise<void> => {
    const chunks = waiting[slot]?.splice(0) ?? [];
    if (chunks.length > 0) await cluster.call(loadChunks.mds, { slot, counter, chunks });
  };
  await forEachStoredChunk(cluster, async (chunks) => {
    for (const chunk of chunks) {
      const [id] = chunk;
      const slot = homeSlotOf(id);
      if (waiting[slot]?.push(chunk) === CHUNKS_PER_CALL) await send(slot);
    }
  });
  await forEachParallel(waiting.keys(), PARALLEL_SLOTS, send);
}

/**
 * Replaces all that the index and the MDS tier hold with a checkpoint. Nothing changes until the
 * whole image has passed its checksum. If it is interrupted after that, the file system stays
 * closed until it is run again.
 */
export async function rebuild(
  cluster: Administrator,
  options: RebuildOptions = {},
): Promise<Checkpoint> {
  const { progress = () => {} } = options;
  const [index, ...mds] = metadataSlots(cluster) as [MetadataSlot, ...MetadataSlot[]];
  const inAll = (
    task: (at: MetadataSlot) => Promise<unknown>,
    slots = [index, ...mds],
  ): Promise<void> => forEachParallel(slots, PARALLEL_SLOTS, task);
  const checkpoint = findCheckpoint(
    (await cluster.call(readCatalog, null)).checkpoints,
    options.checkpoint,
  );

  progress('looking at the slots');
  let highest = 0;
  const inspect = async (): Promise<void> => {
    let hasNames = false;
    let isResumed = false;
    await inAll(async ({ tier, slot }) => {
      const found = await cluster.call(inspectSlot[tier], { slot });
      highest = Math.max(highest, found.counter);
      hasNames ||= found.hasNames;
      isResumed ||= tier === 'index' && found.closed;
    });
    if (hasNames && !isResumed && !options.overwrite)
      throw new DirPathError(
        'ENOTEMPTY',
        'the cluster has files or directories, and a rebuild would replace them all',
      );
  };
  await inspect();
  await forEachStoredChunk(cluster, (chunks) => {
    for (const [id] of chunks) highest = Math.max(highest, Math.floor(id / MAX_SLOTS));
  });
  progress(`checking checkpoint ${checkpoint.number}`);
  for await (const _ of readCheckpoint(cluster, checkpoint));
  // That may have taken minutes, in which someone can have begun to write.
  await inspect();

  const { counter, checkpoints: kept } = await cluster.call(beginRebuild, { counter: highest });
  findCheckpoint(kept, checkpoint.number);
  const checkpoints = kept.map(({ number, atMs }): [number, number] => [number, atMs]);
  // No path resolves from the first step to the last, since the index closes first and opens last.
  progress('closing the slots');
  for (const slots of [[index], mds])
    await inAll(
      ({ tier, slot }) => cluster.call(closeSlot[tier], { slot, counter, checkpoints }),
      slots,
    );
  progress('clearing the slots');
  await inAll(async ({ tier, slot }) => {
    for (let from: string | null = ''; from !== null; )
      from = await cluster.call(clearSlot[tier], { slot, counter, from });
  });
  let loaded = 0;
  await forEachParallel(
    readCheckpoint(cluster, checkpoint),
    PARALLEL_PAGES,
    async ({ tier, slot, rows }) => {
      await cluster.call(loadRows[tier], { slot, counter, rows });
      loaded += rows.length;
      progress(`loaded ${loaded} rows`);
    },
  );
  progress('listing the chunks');
  await tellOfChunks(cluster, counter);
  progress('opening the slots');
  for (const slots of [mds, [index]])
    await inAll(({ tier, slot }) => cluster.call(reopenSlot[tier], { slot, counter }), slots);
  return checkpoint;
}
