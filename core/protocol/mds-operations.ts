import { z } from 'zod';
import { allows, FEATURE_LEVELS } from '../cluster/feature-level.ts';
import type { Table } from '../cluster/table.ts';
import type { Acl } from '../filesystem/acl.ts';
import { READ, WRITE } from '../filesystem/permissions.ts';
import { homeSlotOf } from '../filesystem/placement.ts';
import {
  CHUNK_BYTES,
  INLINE_BYTES,
  KiB,
  MAX_CHUNKS_PER_COMMIT,
  MAX_NAME_BYTES,
  MAX_PAGE_ENTRIES,
  MAX_PATH_BYTES,
} from '../limits.ts';
import { returning, type Subject } from './operation.ts';
import * as value from './values.ts';

export interface File extends value.GrantedFile {
  attributes: value.Attributes;
  /** Raised whenever its data or extents change. */
  version: number;
  hasXattrs: boolean;
  acl?: Acl | undefined;
  /** For a symbolic link. */
  target: Buffer | null;
  /** All its bytes, if they were asked for, may be read, and are stored beside its attributes. */
  data?: Buffer;
}

/**
 * A file whose attributes are in another slot than its entry comes as a bare grant; `open` gives
 * the rest.
 */
export type Found = File | value.GrantedFile;

export interface ListedEntry {
  name: Buffer;
  type: value.EntryType;
  id: number;
  attributes?: value.Attributes;
  /**
   * For a file that has its attributes in another slot, or for every file if grants were asked for.
   */
  grant?: Buffer;
}

/** Of one shard. */
export interface DirectoryContents extends value.Times {
  entries: number;
  subdirectories: number;
  /** Where the shard's range of hashes ends. */
  end: number;
}

export interface Extent {
  start: number;
  length: number;
  chunk: number;
  chunkOffset: number;
}

/** Bytes of a file, and where they lie in it. */
export interface Piece {
  start: number;
  data: Buffer;
}

export interface Layout {
  size: number;
  /** Raised whenever the file's data or extents change. */
  version: number;
  /**
   * The layout covers the bytes from the offset asked for up to here. What it leaves out reads as
   * zeros.
   */
  end: number;
  /** The first bytes from the offset. Extents take precedence over them. */
  inline: Buffer;
  extents: (Extent & { grant: Buffer })[];
  /** If asked for: bytes that no OSD has yet. They take precedence over `inline` too. */
  staged?: Piece[];
}

type InShard = { directory: value.Located };
type AtHome = { file: value.GrantedFile };
const subjectOf = ({ id, shard }: value.Located): Subject => ({ directory: id, shard });

export const inDirectory = {
  tier: 'mds',
  slot: (args: InShard) => args.directory.slot,
  subject: (args: InShard) => subjectOf(args.directory),
} as const;
export const atHome = {
  tier: 'mds',
  slot: (args: AtHome) => homeSlotOf(args.file.id),
  subject: ({ file }: AtHome) =>
    file.directory === undefined ? undefined : { directory: file.directory, shard: null },
} as const;
const copyable = { kind: 'read', copyable: true } as const;

const directory = value.located;
const file = value.grantedFile;
/** The write is refused unless this session still has a lock on the file. */
export const lockedBy = value.session.optional();
export const access = z.literal([0, READ, WRITE, (READ | WRITE) as 6]);
export type Access = z.infer<typeof access>;
const withData = z.boolean().optional();
/** The hash and name of the next entry, so it holds through changes and splits alike. */
export const listCursor = value.bytes(4 + MAX_NAME_BYTES).nullable();
/** Null appends. */
const writeOffset = value.offset.nullable();

export const lookup = returning<Found>()({
  ...inDirectory,
  name: 'lookup',
  ...copyable,
  args: z.object({ directory, name: value.name, access, withData }),
});

/** Unless `exclusive`, a name that is taken is looked up instead. */
export const create = returning<{ found: Found; created: boolean }>()({
  ...inDirectory,
  name: 'create',
  kind: 'write',
  args: z.object({
    directory,
    name: value.name,
    mode: value.mode,
    access,
    exclusive: z.boolean(),
    creator: value.creator,
    data: value.bytes(INLINE_BYTES),
  }),
});

/** Makes a symbolic link, fifo, socket or device node. */
export const makeNode = returning<File>()({
  ...inDirectory,
  name: 'makeNode',
  kind: 'write',
  args: z.object({
    directory,
    name: value.name,
    creator: value.creator,
    node: z.union([
      z.object({
        type: z.literal('symlink'),
        target: value
          .bytes(MAX_PATH_BYTES)
          .refine((path) => path.length > 0 && !path.includes(0), 'expected a path'),
      }),
      z.object({ type: z.enum(value.SPECIAL_TYPES), mode: value.mode, device: z.uint32() }),
    ]),
  }),
});

export type NewNode = z.infer<typeof makeNode.args>['node'];

export const link = returning<null>()({
  ...inDirectory,
  name: 'link',
  kind: 'write',
  args: z.object({ directory, name: value.name, file }),
});

export const unlink = returning<value.NameChange>()({
  ...inDirectory,
  name: 'unlink',
  kind: 'write',
  args: value.removal,
});

/** Null if both names are the same file's, and nothing was done. */
export const rename = returning<value.NameChange | null>()({
  tier: 'mds',
  name: 'rename',
  kind: 'write',
  args: value.renaming,
  slot: (args) => args.to.slot,
  subject: (args) => subjectOf(args.to),
});

/** A page ends where its shard does, so it can be short, or empty, and still have a cursor. */
export const list = returning<{ entries: ListedEntry[]; cursor: Buffer | null }>()({
  ...inDirectory,
  name: 'list',
  ...copyable,
  args: z.object({
    directory,
    cursor: listCursor,
    limit: z.int().min(1).max(MAX_PAGE_ENTRIES),
    withAttributes: z.boolean(),
    withGrants: z.boolean().optional(),
  }),
});

export const statDirectory = returning<DirectoryContents>()({
  ...inDirectory,
  name: 'statDirectory',
  ...copyable,
  args: z.object({ directory }),
});

export const setDirectoryTimes = returning<null>()({
  ...inDirectory,
  name: 'setDirectoryTimes',
  kind: 'write',
  args: z.object({ directory, ...value.timeChanges }),
});

export const open = returning<File>()({
  ...atHome,
  name: 'open',
  ...copyable,
  args: z.object({ file, access, withData }),
});

export const setAttributes = returning<value.Attributes>()({
  ...atHome,
  name: 'setAttributes',
  kind: 'write',
  args: z.object({ file, ...value.ownershipChanges, ...value.timeChanges }),
});

/** A file with very many extents shrinks in steps: call again until the result is true. */
export const truncate = returning<boolean>()({
  ...atHome,
  name: 'truncate',
  kind: 'write',
  args: z.object({ file, size: value.offset, lockedBy }),
});

/** Without `withStaged`, staged bytes come as part of `inline`, and the layout may end sooner. */
export const readLayout = returning<Layout>()({
  ...atHome,
  name: 'readLayout',
  ...copyable,
  args: z.object({
    file,
    offset: value.offset,
    length: value.offset,
    withStaged: z.boolean().optional(),
  }),
});

/**
 * False, and nothing is written, if the bytes would end past the part of a file that can be inline.
 */
export const writeInline = returning<boolean>()({
  ...atHome,
  name: 'writeInline',
  kind: 'write',
  args: z.object({ file, offset: writeOffset, data: value.bytes(INLINE_BYTES), lockedBy }),
});

export const MAX_SMALL_BYTES = 64 * KiB;
export const MAX_SMALL_RANGES = 64;

/**
 * Writes ascending ranges, which the MDS keeps inline or stages. False, and nothing is written, if
 * it has no place for one of them.
 */
export const writeSmall = returning<boolean>()({
  ...atHome,
  name: 'writeSmall',
  kind: 'write',
  level: FEATURE_LEVELS.bulk,
  args: z.object({
    file,
    lockedBy,
    ranges: z
      .array(z.object({ offset: writeOffset, data: value.bytes(MAX_SMALL_BYTES) }))
      .min(1)
      .max(MAX_SMALL_RANGES)
      .refine((ranges) => ranges.every(({ data }) => data.length > 0), 'a range is not empty')
      .refine(
        (ranges) => ranges.reduce((sum, { data }) => sum + data.length, 0) <= MAX_SMALL_BYTES,
        `expected at most ${MAX_SMALL_BYTES} bytes in all`,
      ),
  }),
});

/** Not with a history window, which would keep every staged byte on the MDS for its whole length. */
export const allowsStaging = (table: Table): boolean =>
  allows(table, writeSmall) && !table.retention?.windowMs;

export const allocateChunks = returning<value.Granted[]>()({
  ...atHome,
  name: 'allocateChunks',
  kind: 'write',
  args: z.object({
    file,
    session: value.session,
    count: z.int().min(1).max(MAX_CHUNKS_PER_COMMIT),
  }),
});

export const storedChunk = z.object({ id: value.id, length: z.int().min(1).max(CHUNK_BYTES) });
export type StoredChunk = z.infer<typeof storedChunk>;
const chunks = z.array(storedChunk).min(1).max(MAX_CHUNKS_PER_COMMIT);

/** Lays the stored chunks end to end from the offset. */
export const commitChunks = returning<null>()({
  ...atHome,
  name: 'commitChunks',
  kind: 'write',
  args: z.object({ file, offset: writeOffset, lockedBy, chunks }),
});

export const MAX_RANGES_PER_COMMIT = 4096;

/**
 * Fills ascending ranges with the bytes of the stored chunks, in order. With `sparesFor`, it also
 * allocates as many chunks again to that session, for the file's next write.
 */
export const commitRanges = returning<value.Granted[]>()({
  ...atHome,
  name: 'commitRanges',
  kind: 'write',
  level: FEATURE_LEVELS.bulk,
  args: z.object({
    file,
    lockedBy,
    chunks,
    ranges: z
      .array(z.object({ offset: writeOffset, length: value.offset.min(1) }))
      .min(1)
      .max(MAX_RANGES_PER_COMMIT),
    sparesFor: value.session.optional(),
  }),
});

/** Gives up uploads that will not be committed, so that their space comes back at once. */
export const abandonChunks = returning<null>()({
  ...atHome,
  name: 'abandonChunks',
  kind: 'write',
  args: z.object({ file, chunks: z.array(value.id).max(MAX_CHUNKS_PER_COMMIT) }),
});

/**
 * Asked with a lease, it makes this client the file's only writer for as long as that lasts: any
 * other client's write or claim first recalls it, and waits while this one flushes.
 */
export const claimWriter = returning<File>()({
  ...atHome,
  name: 'claimWriter',
  kind: 'read',
  args: z.object({ file }),
});
