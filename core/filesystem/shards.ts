import { hashName, slotOfDirectory } from './placement.ts';

// A directory's entries are cut by the hash of their names into shards. A shard is named by the
// first hash in its range. The index stores the list; a directory without one is a single shard in
// the slot that its id hashes to.

export const HASH_END = 2 ** 32;
export const MAX_SHARDS = 4096;

/** The start as 32 bits and the slot as 16, big-endian, in order of start. */
const PACKED_BYTES = 6;

export interface Shard {
  start: number;
  end: number;
  slot: number;
}

export interface Sharded {
  id: number;
  shards: Buffer | null;
}

function shardAt({ id, shards }: Sharded, index: number, slotCount: number): Shard {
  if (!shards) return { start: 0, end: HASH_END, slot: slotOfDirectory(id, slotCount) };
  const at = index * PACKED_BYTES;
  const end = at + PACKED_BYTES < shards.length ? shards.readUInt32BE(at + PACKED_BYTES) : HASH_END;
  return { start: shards.readUInt32BE(at), end, slot: shards.readUInt16BE(at + 4) };
}

const countOf = ({ shards }: Sharded): number => (shards ? shards.length / PACKED_BYTES : 1);

export function shardsOf(directory: Sharded, slotCount: number): Shard[] {
  return Array.from({ length: countOf(directory) }, (_, index) =>
    shardAt(directory, index, slotCount),
  );
}

export function shardOfHash(directory: Sharded, hash: number, slotCount: number): Shard {
  let low = 0;
  let high = countOf(directory) - 1;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if ((directory.shards as Buffer).readUInt32BE(middle * PACKED_BYTES) <= hash) low = middle;
    else high = middle - 1;
  }
  return shardAt(directory, low, slotCount);
}

export function shardOfName(directory: Sharded, name: Buffer, slotCount: number): Shard {
  return shardOfHash(directory, directory.shards ? hashName(name) : 0, slotCount);
}

export function packShards(
  id: number,
  shards: Omit<Shard, 'end'>[],
  slotCount: number,
): Buffer | null {
  if (shards.length === 1 && shards[0]?.slot === slotOfDirectory(id, slotCount)) return null;
  const packed = Buffer.alloc(shards.length * PACKED_BYTES);
  for (const [index, { start, slot }] of shards.toSorted((a, b) => a.start - b.start).entries()) {
    packed.writeUInt16BE(slot, packed.writeUInt32BE(start, index * PACKED_BYTES));
  }
  return packed;
}
