import { z } from 'zod';
import { DirPathError } from '../../core/errors.ts';
import { makeId, ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { MAX_FRAME_BYTES, MAX_SLOTS } from '../../core/limits.ts';
import {
  inMetadataSlot,
  MAX_KEPT_CHECKPOINTS,
  type MetadataTier,
} from '../../core/protocol/history-operations.ts';
import * as value from '../../core/protocol/values.ts';
import { counterOf } from '../namespace/counter.ts';
import { charge } from '../namespace/records.ts';
import { countStaged } from '../namespace/staging.ts';
import { changeHistory, historyOf, NO_HISTORY } from '../replica/recorder.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { decodeExtent } from '../schema/key-parts.ts';
import type { Row } from '../schema/keys.ts';
import { idInKey, KEY_END } from '../schema/keys.ts';
import {
  CHILD_ROW,
  COUNTER_ROW,
  ENTRY_ROW,
  EXTENT_ROW,
  FILE_ROW,
  HISTORY_ROW,
  INLINE_ROW,
  KEPT_ROW,
  LIVE_ROW,
  PARENT_ROW,
  PLACED_ROW,
  RESULT_ROW,
  ROOT_ROW,
  STAGED_ROW,
} from '../schema/rows.ts';
import type { SlotSnapshot } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import { TAGS_WITH_A_PAST } from './image.ts';
import { keepChunk } from './kept-chunks.ts';

// A slot's side of `dirpath rebuild`. A rebuild is named by the id counter that it ends with, which
// is higher for each. So a step that arrives late, or from an earlier rebuild, can be told and does
// no harm.

const CLEARED_ROWS = 2048;
/** Results stay, so that a write that is still being retried does not take effect again. */
const OUTLASTING = [HISTORY_ROW.key(), COUNTER_ROW.key(), RESULT_ROW.tag];

const slot = z.int().min(0).max(MAX_SLOTS);
const step = z.object({ slot, counter: value.id });
const key = z.string().max(512);
const pairs = z.array(z.tuple([value.id, value.id]));

export const inspectSlot = inMetadataSlot<{
  counter: number;
  hasNames: boolean;
  closed: boolean;
}>()('surveySlot', z.object({ slot }));
/**
 * From here until `reopenSlot`, the slot serves nothing else. `checkpoints` are their numbers and
 * times.
 */
export const closeSlot = inMetadataSlot<null>()(
  'closeSlot',
  step.extend({ checkpoints: pairs.max(MAX_KEPT_CHECKPOINTS) }),
);
/** Gives the key to go on from, or null. */
export const clearSlot = inMetadataSlot<string | null>()('clearSlot', step.extend({ from: key }));
export const loadRows = inMetadataSlot<null>()(
  'loadRows',
  step.extend({ rows: z.array(z.tuple([key, value.bytes(MAX_FRAME_BYTES)])) }),
);
/** After all rows: the ids and sizes of chunks that the OSDs have. */
export const loadChunks = inMetadataSlot<null>()('loadChunks', step.extend({ chunks: pairs }));
export const reopenSlot = inMetadataSlot<null>()('reopenSlot', step);

function deriveInIndex(batch: WriteBatch, [key, bytes]: Row): void {
  if (key[0] === CHILD_ROW.tag) batch.count(1, 0);
  if (key[0] !== CHILD_ROW.tag && key !== ROOT_ROW.key()) return;
  const { id, shards } = CHILD_ROW.decode(bytes);
  if (shards) batch.put(PLACED_ROW, id, null);
}

function deriveInMds(batch: WriteBatch, [key, bytes]: Row): void {
  if (key[0] === ENTRY_ROW.tag) batch.count(1, 0);
  if (key[0] === INLINE_ROW.tag) batch.count(0, bytes.length);
  if (key[0] === FILE_ROW.tag) {
    const file = FILE_ROW.decode(bytes);
    charge(batch, { ...file, chargedBytes: 0 }, file.chargedBytes, 1);
  }
  if (key[0] === STAGED_ROW.tag) {
    const { file, data } = STAGED_ROW.decode(bytes);
    const { liveBytes = 0 } = batch.get(LIVE_ROW, idInKey(key)) ?? {};
    batch.put(LIVE_ROW, idInKey(key), { file, size: data.length, liveBytes });
    countStaged(batch, { data });
  }
  if (key[0] === EXTENT_ROW.tag) {
    const { chunk, chunkOffset, length } = decodeExtent(key, bytes);
    const { size = 0, liveBytes = 0 } = batch.get(LIVE_ROW, chunk) ?? {};
    batch.put(LIVE_ROW, chunk, {
      file: idInKey(key),
      size: Math.max(size, chunkOffset + length),
      liveBytes: liveBytes + length,
    });
  }
}

function close(batch: WriteBatch, counter: number, checkpoints: [number, number][]): void {
  const { rebuild, clockMs, revision } = historyOf(batch);
  if (counter <= Math.max(counterOf(batch), rebuild?.counter ?? 0)) return;
  const snapshots = checkpoints.map(
    ([number, atMs]): SlotSnapshot => ({
      number,
      fromMs: null,
      cut: { atMs, nextId: makeId(counter, 0) },
    }),
  );
  changeHistory(batch, {
    ...NO_HISTORY,
    clockMs: Math.max(clockMs, ...checkpoints.map(([, atMs]) => atMs + 1)),
    snapshots,
    revision: revision + 1,
    rebuild: { counter, cleared: false },
  });
}

function clear(batch: WriteBatch, counter: number, from: string): string | null {
  let seen = 0;
  for (const [key] of batch.range(from, KEY_END)) {
    if (++seen > CLEARED_ROWS) return key;
    if (!OUTLASTING.includes(key.charAt(0))) batch.delete(key);
  }
  changeHistory(batch, { rebuild: { counter, cleared: true } });
  return null;
}

function checkStep(batch: WriteBatch, counter: number): { cleared: boolean } {
  const { rebuild } = historyOf(batch);
  if (rebuild?.counter !== counter)
    throw new DirPathError('EBUSY', 'another rebuild has taken over');
  return rebuild;
}

export function loadingRoutes(tier: MetadataTier): Route[] {
  const [nameTag, derive] =
    tier === 'index' ? [CHILD_ROW.tag, deriveInIndex] : [ENTRY_ROW.tag, deriveInMds];
  return [
    route(inspectSlot[tier], ({ primary }) =>
      primary.rebuild((batch) => {
        const { rebuild } = historyOf(batch);
        const counter = Math.max(counterOf(batch), rebuild?.counter ?? 0);
        return { counter, hasNames: batch.hasAny(nameTag), closed: rebuild !== null };
      }),
    ),

    route(closeSlot[tier], ({ primary }, { counter, checkpoints }) =>
      primary.rebuild((batch) => {
        close(batch, counter, checkpoints);
        primary.repairs++;
        return null;
      }),
    ),

    route(clearSlot[tier], ({ primary }, { counter, from }) =>
      primary.rebuild((batch) =>
        checkStep(batch, counter).cleared ? null : clear(batch, counter, from),
      ),
    ),

    route(loadRows[tier], ({ primary }, { counter, rows }) =>
      primary.rebuild((batch) => {
        checkStep(batch, counter);
        for (const row of rows) {
          const [key] = row;
          const tag = key.charAt(0);
          if (!TAGS_WITH_A_PAST[tier].includes(tag))
            throw new DirPathError('EINVAL', `an image has no rows of kind ${JSON.stringify(tag)}`);
          if (batch.getBytes(key)) continue;
          batch.putBytes(...row);
          derive(batch, row);
        }
        return null;
      }),
    ),

    // A chunk that the image does not use may be in another checkpoint. The next sweep decides.
    route(loadChunks[tier], ({ primary }, { counter, chunks }) =>
      primary.rebuild((batch) => {
        checkStep(batch, counter);
        for (const [chunk, size] of chunks) {
          const live = batch.get(LIVE_ROW, chunk);
          if (live) batch.put(LIVE_ROW, chunk, { ...live, size });
          else if (!batch.getBytes(KEPT_ROW.key(chunk)))
            keepChunk(batch, chunk, { diedMs: historyOf(batch).clockMs, size });
        }
        return null;
      }),
    ),

    route(reopenSlot[tier], ({ primary }, { counter }) =>
      primary.rebuild((batch) => {
        if (!historyOf(batch).rebuild && counterOf(batch) >= counter) return null;
        checkStep(batch, counter);
        batch.put(COUNTER_ROW, counter);
        changeHistory(batch, { rebuild: null });
        // The root exists without a row, so no write has ended the leases on it.
        if (tier === 'index') batch.touch(PARENT_ROW.key(ROOT_DIRECTORY));
        batch.sweepWithin(0);
        return null;
      }),
    ),
  ];
}
