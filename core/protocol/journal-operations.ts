import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import type { Acl } from '../filesystem/acl.ts';
import { CHUNK_BYTES, INLINE_BYTES, MAX_SLOTS, MiB } from '../limits.ts';
import { type PackedAttributes, packAttributes, unpackAttributes } from './batch-operations.ts';
import type { Directory } from './index-operations.ts';
import type { DirectoryContents, File } from './mds-operations.ts';
import { returning, type Subject } from './operation.ts';
import * as value from './values.ts';
import { bytesOfXattrs, xattrs } from './xattr-operations.ts';

// The calls of a mount's journal. docs/journal.md explains the protocol. Each journal has a session
// of its own, which is never used again, so a request that arrives late can do no harm.

/** Of the shards that one call delegates, together. */
export const MAX_LISTED_ENTRIES = 8192;
export const MAX_DIRECTORIES_AT_ONCE = 256;
export const MAX_RESERVED_IDS = 512;
export const MAX_RESERVED_BYTES = 2 * CHUNK_BYTES;
/**
 * Entries, files, directories and shards, together. With the bytes, a batch fits in a log entry.
 */
export const MAX_BATCH_ITEMS = 2048;
export const MAX_BATCH_INLINE_BYTES = 2 * MiB;
export const WATCH_MS = 1000;

const level = FEATURE_LEVELS.journal;
const { session } = value;
const slot = z.int().min(0).max(MAX_SLOTS);
const index = { tier: 'index', level, slot: () => 0 } as const;
const inSlot = { tier: 'mds', level, slot: (args: { slot: number }) => args.slot } as const;

/**
 * Opens the session for the volume of that directory, and returns the volume. The grant must be
 * root's, since the holder decides owners and modes itself. `closeSession` ends it.
 */
export const openJournal = returning<number>()({
  ...index,
  name: 'openJournal',
  kind: 'write',
  args: z.object({ session, directory: value.granted }),
});

/**
 * Renews the session, and then waits up to `WATCH_MS` for someone to want a delegated directory.
 * Null if the session has ended.
 */
export const watchJournal = returning<{ wanted: number | null } | null>()({
  ...index,
  name: 'watchJournal',
  kind: 'read',
  waits: true,
  args: z.object({ session }),
});

/** Nothing is stored. Whoever wants the directory tries again, and so does this. */
export const recallJournal = returning<null>()({
  ...index,
  name: 'recallJournal',
  kind: 'peer',
  args: z.object({ session, directory: value.id }),
});

/** The first of `count` ids, which follow each other. */
export const reserveDirectoryIds = returning<number>()({
  ...index,
  name: 'reserveDirectoryIds',
  kind: 'write',
  args: z.object({ session, count: z.int().min(1).max(MAX_RESERVED_IDS) }),
});

/** The slots to which a pin keeps new directories below this one; null if none does. */
export const pinnedSlots = returning<number[] | null>()({
  ...index,
  name: 'pinnedSlots',
  kind: 'read',
  args: z.object({ session, directory: value.granted }),
});

/**
 * Delegates the rows of up to `limit` directories below `directory`: first the one with this name
 * and those below it, then its siblings. It leaves out those that others have leases on, unless
 * it `insists`.
 */
export const delegateDirectories = returning<Directory[]>()({
  ...index,
  name: 'delegateDirectories',
  kind: 'write',
  args: z.object({
    session,
    directory: value.granted,
    name: value.name,
    limit: z.int().min(1).max(MAX_DIRECTORIES_AT_ONCE),
    insists: z.boolean().optional(),
  }),
});

/** What a `File` has beside its grant. */
export type FileDetails = [
  attributes: PackedAttributes,
  version: number,
  hasXattrs: boolean,
  acl?: Acl,
];

type Detailed = Pick<File, 'attributes' | 'version' | 'hasXattrs' | 'acl'>;

export function packDetails({ attributes, version, hasXattrs, acl }: Detailed): FileDetails {
  const packed = packAttributes(attributes);
  return acl ? [packed, version, hasXattrs, acl] : [packed, version, hasXattrs];
}

export function unpackDetails([packed, version, hasXattrs, acl]: FileDetails): Detailed {
  return { attributes: unpackAttributes(packed), version, hasXattrs, acl };
}

/**
 * A list, since there are many. Only a file has a grant, and with details that is one to read and
 * write.
 */
export type DelegatedEntry = [
  name: Buffer,
  type: value.EntryType,
  id: number,
  grant?: Buffer,
  details?: FileDetails,
];

export interface DelegatedShard {
  contents: DirectoryContents;
  /** All of them. */
  entries: DelegatedEntry[];
}

/**
 * Null for a shard that others are using, that is gone or in another volume, or whose entries would
 * pass the limit.
 */
export const delegateShards = returning<(DelegatedShard | null)[]>()({
  ...inSlot,
  name: 'delegateShards',
  kind: 'write',
  leases: true,
  args: z.object({
    slot,
    session,
    volume: value.id,
    shards: z.array(value.located).min(1).max(MAX_DIRECTORIES_AT_ONCE),
    maxEntries: z.int().min(0).max(MAX_LISTED_ENTRIES),
    /** Recalls other clients' leases on the shards, which otherwise count as use. */
    insists: z.boolean().optional(),
    /**
     * Adds the details of the regular files that are at home in this slot and have no other name.
     * They hold while the reply's lease and the delegation both last.
     */
    withDetails: z.boolean().optional(),
  }),
});

/**
 * Sets aside ids for new files, each with a grant to read and write, and room for their bytes. Null
 * if the disk or the volume is nearly full. `directory` is any of the journal's volume.
 */
export const reserveFiles = returning<value.Granted[] | null>()({
  ...inSlot,
  name: 'reserveFiles',
  kind: 'write',
  args: z.object({
    slot,
    session,
    directory: value.granted,
    ids: z.int().min(0).max(MAX_RESERVED_IDS),
    bytes: z.int().min(0).max(MAX_RESERVED_BYTES),
  }),
});

/** Chunks for the files of a batch whose home is this slot. Their room is reserved already. */
export const allocateUploads = returning<value.Granted[]>()({
  ...inSlot,
  name: 'allocateUploads',
  kind: 'write',
  args: z.object({ slot, session, count: z.int().min(1).max(MAX_BATCH_ITEMS) }),
});

/** Gives back what the session has in this slot. False if more is left. */
export const releaseJournal = returning<boolean>()({
  ...inSlot,
  name: 'releaseJournal',
  kind: 'write',
  args: z.object({ slot, session }),
});

const FILE_TYPES = ['file', 'symlink', ...value.SPECIAL_TYPES] as const;
const ownership = { uid: z.uint32(), gid: z.uint32(), mode: value.mode, acl: value.acl.optional() };
const times = { atimeNs: z.int64(), mtimeNs: z.int64(), ctimeNs: z.int64() };

const journaledShard = z.object({
  directory: value.id,
  shard: z.uint32(),
  slot,
  ...times,
  /** What became of its directory in this batch. */
  fate: z.enum(['made', 'kept', 'removed']),
  /** The names that changed, and what each leads to now. */
  entries: z.array(
    z.object({
      name: value.name,
      entry: z.object({ type: z.enum(['directory', ...FILE_TYPES]), id: value.id }).nullable(),
    }),
  ),
  /**
   * Further names that are gone, of files whose home is this slot. That slot needs nothing but the
   * name, which makes the removal of a tree cheap.
   */
  unlinked: z.array(value.name).default([]),
});

export const JOURNAL_APPENDS = { tier: 'mds', level: FEATURE_LEVELS.bulk } as const;

/** A file that this journal made. Its link count follows from the entries. */
const journaledFile = z.object({
  id: value.id,
  type: z.enum(FILE_TYPES),
  ...ownership,
  ...times,
  version: z.uint32(),
  device: z.uint32(),
  /**
   * The `ctimeNs` that the last batch gave it, or null if it is new. Nobody else may have changed
   * it.
   */
  replaces: z.int64().nullable(),
  /** Either of these replaces all its bytes, unless the chunk is appended. */
  data: value.bytes(INLINE_BYTES).optional(),
  chunk: z
    .object({
      id: value.id,
      length: z.int().min(1).max(CHUNK_BYTES),
      /** The size of the file, which has chunks already. From the level of `JOURNAL_APPENDS`. */
      appendedAt: value.offset.optional(),
    })
    .optional(),
  xattrs: xattrs.optional(),
});

/** The row of a directory that was made, moved or changed. Its place follows from the entries. */
const journaledDirectory = z.object({
  id: value.id,
  ...ownership,
  defaultAcl: value.acl.optional(),
  ctimeNs: z.int64(),
  xattrs: xattrs.optional(),
});

const journalBatch = z.object({
  session,
  shards: z.array(journaledShard),
  files: z.array(journaledFile),
  directories: z.array(journaledDirectory),
});

export type JournaledShard = z.infer<typeof journaledShard>;
export type JournaledFile = z.infer<typeof journaledFile>;
export type JournaledDirectory = z.infer<typeof journaledDirectory>;
/** All that differs between two moments of a mount's life. */
export type JournalBatch = z.infer<typeof journalBatch>;

export const namesIn = ({ entries, unlinked }: JournaledShard): number =>
  entries.length + unlinked.length;

export function itemsIn({ shards, files, directories }: JournalBatch): number {
  const names = shards.reduce((sum, shard) => sum + namesIn(shard), 0);
  return names + shards.length + files.length + directories.length;
}

function isWithinLimits(batch: JournalBatch): boolean {
  let bytes = 0;
  for (const { data } of batch.files) bytes += data?.length ?? 0;
  for (const { defaultAcl } of batch.directories) bytes += defaultAcl?.length ?? 0;
  for (const node of [...batch.files, ...batch.directories])
    bytes += bytesOfXattrs(node.xattrs ?? []) + (node.acl?.length ?? 0);
  return itemsIn(batch) <= MAX_BATCH_ITEMS && bytes <= MAX_BATCH_INLINE_BYTES;
}

const LIMITS = `expected at most ${MAX_BATCH_ITEMS} items and ${MAX_BATCH_INLINE_BYTES} bytes`;

function subjectOf({ shards, slot }: JournalBatch & { slot: number }): Subject | undefined {
  const here = shards.find((shard) => shard.slot === slot);
  return here && { directory: here.directory, shard: here.shard };
}

/**
 * One transaction. The index coordinates a batch that makes, moves, changes or removes a directory,
 * and one of its MDS slots any other. Its changes were acknowledged already, so no quota or full
 * disk refuses it. It fails with `ENOLCK` if the session has lost anything that it changes, and
 * with `EKEYEXPIRED` if a chunk must be uploaded again.
 */
export const commitJournal = {
  index: returning<null>()({
    ...index,
    name: 'commitJournal',
    kind: 'write',
    args: journalBatch.refine(isWithinLimits, LIMITS),
  }),
  mds: returning<null>()({
    ...inSlot,
    name: 'commitJournal',
    kind: 'write',
    args: journalBatch.extend({ slot }).refine(isWithinLimits, LIMITS),
    subject: subjectOf,
    isSerial: true,
    weight: ({ shards: [first], files }) => Math.max(1, files.length, first ? namesIn(first) : 0),
  }),
};
