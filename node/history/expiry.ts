import { MiB } from '../../core/limits.ts';
import type { Primary } from '../replica/primary.ts';
import { changeHistory, historyOf } from '../replica/recorder.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { stampInUndoKey } from '../schema/key-parts.ts';
import { idInKey } from '../schema/keys.ts';
import { KEPT_ROW, UNDO_ROW } from '../schema/rows.ts';
import { bury } from './kept-chunks.ts';
import { isChunkNeeded } from './retention.ts';

const PAGE_ROWS = 1024;
const PAGE_BYTES = 4 * MiB;

/** Gives the key to go on from. */
function expirePage(batch: WriteBatch, from: string, to: string): string {
  const history = historyOf(batch);
  let { undoBytes, chunkBytes } = history;
  let rows = 0;
  let bytes = 0;
  let next = to;
  for (const [key, value] of batch.range(from, to)) {
    bytes += value.length;
    if (++rows > PAGE_ROWS || bytes > PAGE_BYTES) {
      next = key;
      break;
    }
    if (key[0] === UNDO_ROW.tag) {
      if (history.sinceMs !== null && stampInUndoKey(key) > history.sinceMs) continue;
      undoBytes -= key.length + value.length;
    } else {
      const { diedMs, size } = KEPT_ROW.decode(value);
      if (isChunkNeeded(history, idInKey(key), diedMs)) continue;
      chunkBytes -= size;
      bury(batch, idInKey(key));
    }
    batch.delete(key);
  }
  if (batch.writes > 0)
    changeHistory(batch, {
      undoBytes: Math.max(0, undoBytes),
      chunkBytes: Math.max(0, chunkBytes),
    });
  return next;
}

/** Deletes the undo rows that nothing needs any more, and hands such chunks to the collector. */
export async function expire(primary: Primary, pause: () => Promise<void>): Promise<void> {
  const before = primary.serving ? primary.recorder.history : null;
  if (!before || before.swept === before.revision) return;
  for (const [first, end] of [KEPT_ROW.range, UNDO_ROW.range]) {
    for (let from = first; from !== end; await pause()) {
      const start = from;
      from = await primary.run((batch) => expirePage(batch, start, end));
    }
  }
  await primary.run((batch) => {
    if (historyOf(batch).revision === before.revision)
      changeHistory(batch, { swept: before.revision });
    else batch.sweepWithin(0);
  });
}
