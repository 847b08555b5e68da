import { z } from 'zod';
import { READ, WRITE } from '../filesystem/permissions.ts';
import { homeSlotOf } from '../filesystem/placement.ts';
import {
  CHUNK_BYTES,
  INLINE_BYTES,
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
}

type InShard = { directory: value.Located };
type AtHome = { file: value.GrantedFile };
const subjectOf = ({ id, shard }: value.Located): Subject => ({ directory: id, shard });

export const inDirectory = {
  tier: 'mds',
  slot: (args: InShard) => args.directory.slot,
  subject: (args: InShard) => subjectOf(args.directory),
} as const;
const atHome = {
  tier: 'mds',
  slot: (args: AtHome) => homeSlotOf(args.file.id),
  subject: ({ file }: AtHome) =>
    file.directory === undefined ? undefined : { directory: file.directory, shard: null },
} as const;
const copyable = { kind: 'read', copyable: true } as const;

const directory = value.located;
const file = value.grantedFile;
/** The write is refused unless this session still has a lock on the file. */
const lockedBy = value.session.optional();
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

export const readLayout = returning<Layout>()({
  ...atHome,
  name: 'readLayout',
  ...copyable,
  args: z.object({ file, offset: value.offset, length: value.offset }),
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

/** Lays the stored chunks end to end from the offset. */
export const commitChunks = returning<null>()({
  ...atHome,
  name: 'commitChunks',
  kind: 'write',
  args: z.object({
    file,
    offset: writeOffset,
    lockedBy,
    chunks: z
      .array(z.object({ id: value.id, length: z.int().min(1).max(CHUNK_BYTES) }))
      .min(1)
      .max(MAX_CHUNKS_PER_COMMIT),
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
