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
 * For a caller that knows nothing of staged bytes. Those that continue `inline` become part of it,
 * and the layout ends at the next ones. It must not span what lies between: a hole would stop being
 * one, and a restore writes the pieces of a file in any order, so none may cover another.
 */
export function withStagedInline(layout: Layout, offset: number, staged: Piece[]): Layout {
  const near: Piece[] = [];
  let inlineEnd = offset + layout.inline.length;
  for (const piece of staged) {
    if (piece.start > inlineEnd) break;
    near.push(piece);
    inlineEnd = Math.max(inlineEnd, piece.start + piece.data.length);
  }
  const end = staged[near.length]?.start ?? layout.end;
  const inline = Buffer.concat([layout.inline], inlineEnd - offset);
  for (const { start, data } of near) data.copy(inline, start - offset);
  return { ...layout, end, inline, extents: layout.extents.filter(({ start }) => start < end) };
}
