import { crc32 } from 'node:zlib';
import { MAX_SLOTS } from '../limits.ts';

// These functions decide where stored data is found. Changing a result is a change of format.

export const ROOT_DIRECTORY = 0;

/** MurmurHash3's finaliser: ids are sequential, and their slots must not be. */
function mix(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}

export function hashId(id: number, salt: number): number {
  return mix(mix(mix(salt + 0x9e3779b9) ^ Math.floor(id / 2 ** 32)) ^ (id >>> 0));
}

/** Orders the entries of a directory. */
export function hashName(name: Buffer): number {
  return mix(crc32(name));
}

export function slotOfDirectory(directory: number, slotCount: number, shard = 0): number {
  return hashId(directory, shard) % slotCount;
}

/** Among the slots of its pin, if it has one. */
export function slotOfNewDirectory(
  id: number,
  slotCount: number,
  pinned?: number[] | null,
): number {
  return pinned
    ? (pinned[slotOfDirectory(id, pinned.length)] as number)
    : slotOfDirectory(id, slotCount);
}

export function slotOfChunk(chunk: number, slotCount: number): number {
  return hashId(chunk, 0) % slotCount;
}

/** File and chunk ids carry the MDS slot that issued them, which keeps their records for good. */
export function makeId(counter: number, homeSlot: number): number {
  return counter * MAX_SLOTS + homeSlot;
}

/** The counter that `makeId` was given. */
export function numberInId(id: number): number {
  return Math.floor(id / MAX_SLOTS);
}

export function homeSlotOf(id: number): number {
  return id % MAX_SLOTS;
}
