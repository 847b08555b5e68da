import type { Table } from '../../core/cluster/table.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { CHUNK_BYTES } from '../../core/limits.ts';
import {
  MAX_CHUNKS_PER_CALL,
  putChunk,
  putChunks,
  type Upload,
} from '../../core/protocol/osd-operations.ts';
import type { Router } from '../../core/routing/router.ts';

const PARALLEL_CALLS = 8;

/** Each group has one primary, and fits in one call. */
function groupByPrimary({ slots }: Table, uploads: Upload[]): Upload[][] {
  const groups: Upload[][] = [];
  const open = new Map<string | undefined, { uploads: Upload[]; bytes: number }>();
  for (const upload of uploads) {
    const primary = slots[putChunk.slot(upload, slots.length)]?.primary;
    let group = open.get(primary);
    if (
      !group ||
      group.uploads.length === MAX_CHUNKS_PER_CALL ||
      group.bytes + upload.data.length > CHUNK_BYTES
    ) {
      group = { uploads: [], bytes: 0 };
      open.set(primary, group);
      groups.push(group.uploads);
    }
    group.uploads.push(upload);
    group.bytes += upload.data.length;
  }
  return groups;
}

/** Stores the chunks with few calls. One whose slot has moved, or is not served just now, goes alone. */
export async function uploadAll(router: Router, table: Table, uploads: Upload[]): Promise<void> {
  const leftOut: Upload[] = [];
  await forEachParallel(groupByPrimary(table, uploads), PARALLEL_CALLS, async (group) => {
    for (const position of await router.call(putChunks, { uploads: group }))
      leftOut.push(group[position] as Upload);
  });
  await forEachParallel(leftOut, PARALLEL_CALLS, (upload) => router.call(putChunk, upload));
}
