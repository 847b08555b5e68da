import { z } from 'zod';
import { HASH_END, type Shard } from '../filesystem/shards.ts';
import { MAX_NAME_BYTES, MAX_PAGE_ENTRIES, MAX_PATH_BYTES, MAX_SLOTS } from '../limits.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// What the operator and `dirpath status` ask about where directories lie. No permission rule
// applies to them.

/** The most entries that one reshard moves. */
export const MAX_MOVED_ENTRIES = 8192;

export interface Placement {
  id: number;
  shards: Shard[];
}

export interface DescribedDirectory extends Placement {
  path: Buffer;
  /** From its parent up to the root. */
  ancestors: number[];
}

const index = { tier: 'index', slot: () => 0, kind: 'admin' } as const;
const slot = z.int().min(0).lt(MAX_SLOTS);
const shard = z.object({ start: z.uint32(), end: z.int().min(1).max(HASH_END), slot });

/**
 * In the order asked; null for one that does not exist. A path is its names, and leads through no
 * symbolic link.
 */
export const describeDirectories = returning<(DescribedDirectory | null)[]>()({
  ...index,
  name: 'describeDirectories',
  args: z.object({
    directories: z.array(z.union([value.id, z.array(value.name).max(MAX_PATH_BYTES)])).max(64),
  }),
});

/**
 * One page of the directories that are split or lie elsewhere than their id says, by id. Empty
 * after the last.
 */
export const listPlacedDirectories = returning<Placement[]>()({
  ...index,
  name: 'listPlacedDirectories',
  args: z.object({ after: value.id.nullable() }),
});

/** One page of a directory's subdirectories, by name. Empty after the last. */
export const listSubdirectories = returning<(Placement & { name: Buffer })[]>()({
  ...index,
  name: 'listSubdirectories',
  args: z.object({ directory: value.id, after: value.bytes(MAX_NAME_BYTES).nullable() }),
});

/**
 * Changes one shard in one transaction, while the directory is in use. False, with nothing changed,
 * if the shard is no longer as described or the change cannot be made; so it is harmless to repeat.
 * - `split` moves the upper half of its range, or less if that is too many entries, to a new shard
 *   in slot `to`.
 * - `merge` adds its range to the shard before it.
 * - `move` takes it to slot `to`. The root's first shard never moves.
 * Only entries move. A file's attributes stay in the slot where it was created.
 */
export const reshard = returning<boolean>()({
  ...index,
  name: 'reshard',
  kind: 'peer',
  args: z.object({
    directory: value.id,
    shard,
    action: z.enum(['split', 'merge', 'move']),
    /** By default, the slot that the directory's id and the shard's start hash to. */
    to: slot.optional(),
  }),
});

/** How many entries each of these shards has; null for one that is not in this slot. */
export const countEntries = returning<(number | null)[]>()({
  tier: 'mds',
  name: 'countEntries',
  kind: 'admin',
  args: z.object({ slot, shards: z.array(z.tuple([value.id, z.uint32()])).max(MAX_PAGE_ENTRIES) }),
  slot: (args) => args.slot,
});
