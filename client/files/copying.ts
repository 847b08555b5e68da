import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode } from '../../core/errors.ts';
import { slotOfChunk } from '../../core/filesystem/placement.ts';
import { groupBy } from '../../core/group-by.ts';
import type { Extent, Layout, StoredChunk } from '../../core/protocol/mds-operations.ts';
import * as sharing from '../../core/protocol/ranges/sharing-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { readRange, withLayout, writeRange } from './contents.ts';
import { abandonChunks } from './uploading.ts';

// Copying a range of a file by sharing its chunks. It goes from the start of the range to its end,
// one layout at a time, so whatever a failure leaves is a first part of the copy.

const PARALLEL_CALLS = 8;

export interface Position {
  file: Granted;
  offset: number;
}

export const allowsSharing = ({ router }: Cluster): boolean =>
  router.allows(sharing.allocateAliases) && router.allows(sharing.putAliases);

/** The holes and extents of a layout that starts at `start`, moved by `shift` and with new chunks. */
function rangesOf(
  { extents, end }: Layout,
  start: number,
  shift: number,
  aliasOf: Map<number, number>,
): sharing.SharedRange[] {
  const ranges: sharing.SharedRange[] = [];
  let at = start;
  const addUpTo = (to: number, source: sharing.SharedRange['source']): void => {
    if (to > at) ranges.push({ offset: at + shift, length: to - at, source });
    at = to;
  };
  for (const extent of extents) {
    const { chunk, chunkOffset } = extent;
    addUpTo(extent.start, null);
    addUpTo(extent.start + extent.length, { chunk: aliasOf.get(chunk) as number, chunkOffset });
  }
  addUpTo(end, null);
  return ranges;
}

/** One call for each OSD, and more for the chunks whose slots have moved. */
async function putAliases(cluster: Cluster, all: sharing.Alias[]): Promise<StoredChunk[]> {
  const stored: StoredChunk[] = [];
  for (let waiting = all; waiting.length > 0; ) {
    const { slots } = cluster.table('osd');
    const groups = groupBy(
      waiting,
      ({ alias }) => slots[slotOfChunk(alias.id, slots.length)]?.primary,
    );
    const leftOut: sharing.Alias[] = [];
    await forEachParallel(groups.values(), PARALLEL_CALLS, async (aliases) => {
      const sizes = await cluster.call(sharing.putAliases, { aliases });
      for (const [position, each] of aliases.entries()) {
        const length = sizes[position];
        if (length) stored.push({ id: each.alias.id, length });
        else leftOut.push(each);
      }
    });
    waiting = leftOut;
  }
  return stored;
}

/** False if the MDS has no ids for it. */
async function shareLayout(
  cluster: Cluster,
  layout: Layout,
  start: number,
  { file, offset }: Position,
): Promise<boolean> {
  const { session } = cluster;
  const sources = [...new Map(layout.extents.map(({ chunk, grant }) => [chunk, grant]))];
  const granted =
    sources.length === 0
      ? []
      : await cluster.call(sharing.allocateAliases, {
          file,
          session: await session.id(),
          chunks: sources.map(([id]) => id),
        });
  if (!granted) return false;
  const aliases = sources.map(([id, grant], position) => ({
    source: { id, grant },
    alias: granted[position] as Granted,
  }));
  const aliasOf = new Map(aliases.map(({ source, alias }) => [source.id, alias.id]));
  const ranges = rangesOf(layout, start, offset - start, aliasOf);
  try {
    const chunks = await putAliases(cluster, aliases);
    await session.fenced(file.id, (lockedBy) =>
      cluster.call(sharing.commitAliases, { file, chunks, ranges, lockedBy }),
    );
    return true;
  } catch (error) {
    abandonChunks(cluster, file, granted);
    if (hasCode(error, 'EKEYEXPIRED')) await session.renew();
    throw error;
  }
}

async function copyBytes(
  cluster: Cluster,
  from: Position,
  to: Position,
  length: number,
): Promise<number> {
  const bytes = await readRange(cluster, from.file, from.offset, length, 'none');
  await writeRange(cluster, to.file, to.offset, bytes);
  return bytes.length;
}

/**
 * Copies as many of the bytes as one step can, and gives their number: 0 only at the end of the
 * source. Within one file, the ranges must not overlap.
 */
export function copySome(
  cluster: Cluster,
  from: Position,
  to: Position,
  length: number,
): Promise<number> {
  const { id, grant } = from.file;
  // Leaving out the directory sends the call to the primary, and leaving out `withStaged` puts all
  // bytes that no OSD has at the start of a layout.
  const range = { file: { id, grant }, offset: from.offset, length };
  return withLayout(cluster, range, 'none', async (layout) => {
    const covered = layout.end - from.offset;
    if (covered === 0) return 0;
    if (layout.inline.length > 0) return copyBytes(cluster, from, to, layout.inline.length);
    if (await shareLayout(cluster, layout, from.offset, to)) return covered;
    // A hole needs no ids, so it stays one.
    const { start, length } = layout.extents[0] as Extent;
    if (start > from.offset) return copySome(cluster, from, to, start - from.offset);
    return copyBytes(cluster, from, to, length);
  }).catch((error) => {
    // It would replace more extents than one commit can.
    if (!hasCode(error, 'EMSGSIZE')) throw error;
    return copySome(cluster, from, to, Math.ceil(length / 2));
  });
}
