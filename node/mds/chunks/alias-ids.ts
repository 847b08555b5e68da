import { makeId, slotOfChunk } from '../../../core/filesystem/placement.ts';
import { groupBy } from '../../../core/group-by.ts';
import { clockCounter, counterOf, takeNumbers } from '../../namespace/counter.ts';
import type { WriteBatch } from '../../replica/write-batch.ts';

/** One call passes over no more numbers than this, which takes some milliseconds. */
const MAX_SEARCHED_NUMBERS = 2 ** 21;

/**
 * For each chunk a new id in its slot of the OSDs. That follows from a hash, so the counter skips
 * about one number for each of those slots. Null if it would overtake the clock, on which
 * `skipLostNumbers` relies.
 */
export function takeAliasIds(
  batch: WriteBatch,
  chunks: number[],
  osdSlots: number,
): number[] | null {
  const first = counterOf(batch);
  const limit = Math.min(first + MAX_SEARCHED_NUMBERS, clockCounter(batch.nowMs));
  const wanted = groupBy([...chunks.entries()], ([, chunk]) => slotOfChunk(chunk, osdSlots));
  const ids = [...chunks];
  let number = first;
  for (let missing = chunks.length; missing > 0; number++) {
    if (number >= limit) return null;
    const id = makeId(number, batch.slot);
    const [position] = wanted.get(slotOfChunk(id, osdSlots))?.pop() ?? [];
    if (position === undefined) continue;
    ids[position] = id;
    missing--;
  }
  takeNumbers(batch, number - first);
  return ids;
}
