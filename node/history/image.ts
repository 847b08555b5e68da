import { z } from 'zod';
import { MAX_SLOTS, MiB } from '../../core/limits.ts';
import { inMetadataSlot, type MetadataTier } from '../../core/protocol/history-operations.ts';
import { getFile } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { Row } from '../schema/keys.ts';
import { idInKey, prefixRange } from '../schema/keys.ts';
import {
  CHILD_ROW,
  ENTRY_ROW,
  EXTENT_ROW,
  FILE_ROW,
  HEADER_ROW,
  INLINE_ROW,
  PARENT_ROW,
  QUOTA_ROW,
  ROOT_ROW,
  STAGED_ROW,
  XATTR_ROW,
} from '../schema/rows.ts';
import { type Route, route } from '../service/service.ts';
import { MAX_SKIPPED_ROWS, type Past } from './looking-back.ts';
import type { PastRows } from './past-rows.ts';
import { snapshotIn } from './snapshots.ts';

/**
 * The rows that say what the file system holds. All others are derived from them, or belong to work
 * under way.
 */
export const TAGS_WITH_A_PAST: Record<MetadataTier, string[]> = {
  index: [XATTR_ROW.tag, CHILD_ROW.tag, ROOT_ROW.key(), PARENT_ROW.tag, QUOTA_ROW.tag].sort(),
  mds: [
    XATTR_ROW.tag,
    ENTRY_ROW.tag,
    FILE_ROW.tag,
    HEADER_ROW.tag,
    INLINE_ROW.tag,
    EXTENT_ROW.tag,
    STAGED_ROW.tag,
  ].sort(),
};

const OF_A_FILE = [XATTR_ROW.tag, FILE_ROW.tag, INLINE_ROW.tag, EXTENT_ROW.tag];
const PAGE_ROWS = 1024;
const PAGE_BYTES = MiB;

export interface ImagePage {
  rows: Row[];
  /** Null after the last. */
  next: string | null;
}

/** A slot's rows at the time of a snapshot, without the files that had no name then. */
export const readImage = inMetadataSlot<ImagePage>()(
  'readImage',
  z.object({
    slot: z.int().min(0).max(MAX_SLOTS),
    number: z.int(),
    atMs: z.int().min(0),
    from: z.string().max(512),
  }),
);

function fileOfRow([key, value]: Row): number | undefined {
  if (key[0] === STAGED_ROW.tag) return STAGED_ROW.decode(value).file;
  return OF_A_FILE.includes(key.charAt(0)) ? idInKey(key) : undefined;
}

function readPage(tier: MetadataTier, batch: WriteBatch, past: PastRows, from: string): ImagePage {
  const rows: Row[] = [];
  let seen = 0;
  let bytes = 0;
  for (const tag of TAGS_WITH_A_PAST[tier].filter((candidate) => candidate >= from.charAt(0))) {
    for (const [key, value] of batch.range(from > tag ? from : tag, prefixRange(tag)[1])) {
      if (++seen > PAGE_ROWS || bytes >= PAGE_BYTES) return { rows, next: key };
      const file = tier === 'mds' ? fileOfRow([key, value]) : undefined;
      if (file !== undefined && !getFile(batch, file)?.nlink) continue;
      rows.push([key, value]);
      bytes += key.length + value.length;
    }
    if (past.stoppedAt !== undefined) return { rows, next: past.stoppedAt };
  }
  return { rows, next: null };
}

export function imageRoute(tier: MetadataTier, past: Past): Route {
  return route(readImage[tier], async (call, { number, atMs, from }) => {
    await call.run((batch) => snapshotIn(batch, number));
    await past.settle(call, atMs);
    return past.read(call, atMs, MAX_SKIPPED_ROWS, (batch, rows) =>
      readPage(tier, batch, rows, from),
    );
  });
}
