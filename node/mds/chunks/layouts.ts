import { CHUNK_BYTES } from '../../../core/limits.ts';
import type { Extent, Layout, Piece } from '../../../core/protocol/mds-operations.ts';
import { stagedBytes } from '../../namespace/staging.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';

/** Tells the extents that are on the OSDs from those that are staged, and gives the latter's bytes. */
export function separateStaged(
  batch: WriteBatch,
  extents: Extent[],
): { stored: Extent[]; staged: Piece[] } {
  const stored: Extent[] = [];
  const staged: Piece[] = [];
  for (const extent of extents) {
    const data = stagedBytes(batch, extent);
    if (data) staged.push({ start: extent.start, data });
    else stored.push(extent);
  }
  return { stored, staged };
}

/**
 * For a caller that knows nothing of staged bytes: they become part of `inline`, which has zeros
 * wherever an extent lies between them. The layout ends early at those that lie beyond a hole, so
 * that it stays one, or further away than a reply can reach.
 */
export function withStagedInline(layout: Layout, offset: number, staged: Piece[]): Layout {
  const spans = [
    ...layout.extents,
    ...staged.map(({ start, data }) => ({ start, length: data.length })),
  ].sort((a, b) => a.start - b.start);
  let solidEnd = offset + layout.inline.length;
  for (const { start, length } of spans)
    if (start <= solidEnd) solidEnd = Math.max(solidEnd, start + length);
  const reach = Math.min(solidEnd, offset + CHUNK_BYTES);

  const near = staged.filter(({ start, data }) => start + data.length <= reach);
  const end = staged[near.length]?.start ?? layout.end;
  const last = near.at(-1);
  const nearBytes = last ? last.start + last.data.length - offset : 0;
  const inline = Buffer.concat([layout.inline], Math.max(layout.inline.length, nearBytes));
  for (const { start, data } of near) data.copy(inline, start - offset);
  return { ...layout, end, inline, extents: layout.extents.filter(({ start }) => start < end) };
}
