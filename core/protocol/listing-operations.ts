import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import { homeSlotOf } from '../filesystem/placement.ts';
import { MAX_SLOTS } from '../limits.ts';
import { MAX_BATCH_NAMES } from './batch-operations.ts';
import type { Directory } from './index-operations.ts';
import { MAX_DIRECTORIES_AT_ONCE, MAX_LISTED_ENTRIES } from './journal-operations.ts';
import type { Renewal } from './lease.ts';
import { access, type DirectoryContents, type Layout } from './mds-operations.ts';
import { returning } from './operation.ts';
import type { PackedEntries } from './packed-entries.ts';
import * as value from './values.ts';

// The calls with which a mount reads whole directories. Their leases last until they are recalled.
// client/cluster/listings.ts explains how they are used. None of them waits for a transaction or
// recalls a delegation: whatever is out of the ordinary is left to the calls for a single name.

const level = FEATURE_LEVELS.bulk;
const slot = z.int().min(0).max(MAX_SLOTS);

/** One of the many results of a call, with the part of the lease's topics that it depends on. */
export interface Part<Value> {
  value: Value;
  topics: string[];
}

/**
 * The rows of these directories and of those below them, depth first, with grants for root. It
 * leaves out those that are gone, delegated or outside the key's root, or that changed a moment ago.
 */
export const readDirectories = returning<Part<Directory>[]>()({
  tier: 'index',
  name: 'readDirectories',
  kind: 'read',
  level,
  lasts: true,
  args: z.object({
    ids: z.array(value.id).min(1).max(MAX_DIRECTORIES_AT_ONCE),
    limit: z.int().min(1).max(MAX_DIRECTORIES_AT_ONCE),
  }),
  slot: () => 0,
});

export interface ListedShard {
  contents: DirectoryContents;
  /** Null if there were more than were asked for. */
  entries: PackedEntries | null;
}

/**
 * For directories of one shard each, all in this slot. The first topic of each is that of its
 * names. Null for one that is gone, split, delegated or reserved, or that changed a moment ago.
 */
export const readShards = returning<(Part<ListedShard> | null)[]>()({
  tier: 'mds',
  name: 'readShards',
  kind: 'read',
  level,
  lasts: true,
  args: z.object({
    slot,
    shards: z
      .array(value.granted.extend({ maxEntries: z.int().min(0).max(MAX_LISTED_ENTRIES) }))
      .min(1)
      .max(MAX_DIRECTORIES_AT_ONCE),
    access,
  }),
  slot: (args) => args.slot,
  subject: ({ shards: [first] }) => first && { directory: first.id, shard: 0 },
  weight: ({ shards }) => shards.length,
});

/**
 * The layouts of whole files, with no lease: each holds for as long as its file has that version.
 * Null for a file of another slot than the first one's, and once the reply is full.
 */
export const readLayouts = returning<(Layout | null)[]>()({
  tier: 'mds',
  name: 'readLayouts',
  kind: 'read',
  level,
  args: z.object({ files: z.array(value.granted).min(1).max(MAX_BATCH_NAMES) }),
  slot: ({ files }) => homeSlotOf(files[0]?.id ?? 0),
  weight: ({ files }) => files.length,
});

const renewal = {
  name: 'renewLeases',
  kind: 'read',
  level,
  args: z.object({ slot }),
  slot: (args: { slot: number }) => args.slot,
} as const;

/**
 * Goes to the primary of one slot, and renews the lasting slot leases of all that server's slots.
 * One that it leaves out has ended.
 */
export const renewLeases = {
  index: returning<Renewal[]>()({ ...renewal, tier: 'index' }),
  mds: returning<Renewal[]>()({ ...renewal, tier: 'mds' }),
};
