import { FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import type { PackedTable, Role } from '../../core/cluster/table.ts';
import { hashName } from '../../core/filesystem/placement.ts';
import type { Catalog } from '../../core/protocol/history-operations.ts';
import type { EntryType } from '../../core/protocol/values.ts';
import { SPECIAL_TYPES } from '../../core/protocol/values.ts';
import type { Xattr } from '../../core/protocol/xattr-operations.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import { idKey, uint16Key, uint32Key } from './keys.ts';
import {
  asBytes,
  asItIs,
  asList,
  asListWithTail,
  asMark,
  asStored,
  type Layout,
  type RowKind,
  rowKind,
  single,
} from './row-kind.ts';
import type { Decision, PreparedTransaction } from './transaction-values.ts';
import type {
  BlobRow,
  ChunkPlace,
  CopyState,
  Delegation,
  DirectoryRow,
  Entry,
  ExtentValue,
  FileRecord,
  Header,
  HeldLock,
  History,
  JournalRow,
  KeptChunk,
  LiveChunk,
  Place,
  Remembered,
  SlotSnapshot,
  Spread,
  StagedChunk,
  Staging,
  Successes,
  Upload,
  Usage,
  VolumeCount,
} from './values.ts';

// Every kind of row that a server stores: its tag, the rest of its key, and the layout of its
// value. Clusters hold these bytes, so none of the three may change. A new kind needs a free tag, a
// place in `ROW_KINDS`, a reader in fsck, and a line in docs/formats.md.

const TYPES: EntryType[] = ['file', 'directory', 'symlink', ...SPECIAL_TYPES];

const nameKey = (name: Buffer): string => name.toString('latin1');

// ---- In every slot

export const USAGE_ROW = rowKind('#', single, asList<Usage>('entries', 'bytes'));

export const RESULT_ROW = rowKind(
  'Q',
  (client: string, request: number) => client + idKey(request),
  asList<Remembered>('atMs', 'failure', 'result'),
);

// ---- In the index and on an MDS

/** The next id that the slot gives out. */
export const COUNTER_ROW = rowKind('n', single, asItIs<number>());

/** All extended attributes of a file, on an MDS, or of a directory, on the index. */
export const XATTR_ROW = rowKind('a', (node: number) => idKey(node), asItIs<Xattr[]>());

/** A committed transaction, until every participant has its decision. */
export const DECISION_ROW = rowKind(
  'd',
  (transaction: string) => transaction,
  asItIs<Decision[]>(),
);

/**
 * What a row held before the changes with this stamp; empty if it did not exist. So a row's value
 * at a time is in its first undo row that is stamped later, and without one it is the present
 * value. No key is another followed by a NUL, so undo rows sort as their keys do.
 */
export const UNDO_ROW = rowKind(
  'U',
  (key: string, stampMs: number) => `${key}\0${idKey(stampMs)}`,
  asBytes,
);

type StoredHistory = Omit<History, 'snapshots'> & {
  pins: (Omit<SlotSnapshot, 'cut'> & { cut: [atMs: number, nextId: number] | null })[];
};

/** A slot without this row keeps no past, and its writes cost nothing for the feature. */
export const HISTORY_ROW = rowKind(
  'H',
  single,
  asStored<History, StoredHistory>(
    ({ clockMs, sinceMs, snapshots, ...rest }) => {
      const pins: StoredHistory['pins'] = snapshots.map(({ cut, ...snapshot }) => ({
        ...snapshot,
        cut: cut && [cut.atMs, cut.nextId],
      }));
      return { clockMs, sinceMs, pins, ...rest };
    },
    ({ pins, ...rest }) => {
      const snapshots = pins.map(({ cut, ...snapshot }) => ({
        ...snapshot,
        cut: cut && { atMs: cut[0], nextId: cut[1] },
      }));
      return { ...rest, snapshots };
    },
  ),
);

export const JOURNAL_ROW = rowKind(
  'J',
  (session: string) => session,
  asList<JournalRow>('volume', 'numbers', 'bytes'),
  FEATURE_LEVELS.journal,
);

// ---- In the index

const directoryLayout = asListWithTail<DirectoryRow>(
  ['id', 'uid', 'gid', 'mode', 'ctimeNs', 'shards', 'volume', 'hasXattrs'],
  ['acl', 'defaultAcl'],
);

export const CHILD_ROW = rowKind(
  'c',
  (parent: number, name: Buffer) => idKey(parent) + nameKey(name),
  directoryLayout,
);

/** Absent until the root is first changed. */
export const ROOT_ROW = rowKind('o', single, directoryLayout);

/** Leads from a directory's id to its `CHILD_ROW`. */
export const PARENT_ROW = rowKind(
  'p',
  (directory: number) => idKey(directory),
  asList<Place>('parent', 'name'),
);

/** Marks the directories whose row has a list of shards. */
export const PLACED_ROW = rowKind('s', (directory: number) => idKey(directory), asMark);

/** A volume's limit in bytes. */
export const QUOTA_ROW = rowKind('q', (volume: number) => idKey(volume), asItIs<number>());

/** Marks a living session. */
export const SESSION_ROW = rowKind('j', (session: string) => session, asMark);

/** Names the session whose journal has this directory's row to itself. */
export const DELEGATED_DIRECTORY_ROW = rowKind(
  'y',
  (directory: number) => idKey(directory),
  asItIs<string>(),
  FEATURE_LEVELS.journal,
);

/** Lists those directories by session, for giving them back. */
export const JOURNAL_DIRECTORY_ROW = rowKind(
  'Y',
  (session: string, directory: number) => session + idKey(directory),
  asMark,
  FEATURE_LEVELS.journal,
);

/** A copy of two times from the catalog, so that the index's metrics do not need the OSDs. */
export const SUCCESSES_ROW = rowKind('M', single, asList<Successes>('checkpointMs', 'backupMs'));

// ---- On an MDS: names and files

export const HEADER_ROW = rowKind(
  'h',
  (directory: number, shard: number) => idKey(directory) + uint32Key(shard),
  asList<Header>('entries', 'subdirectories', 'atimeNs', 'mtimeNs', 'ctimeNs', 'end'),
);

/** The hash comes before the name, so that a shard is a range of keys. */
export const ENTRY_ROW = rowKind(
  'e',
  (directory: number, name: Buffer) => idKey(directory) + uint32Key(hashName(name)) + nameKey(name),
  asStored<Entry, [type: number, id: number]>(
    ({ type, id }) => [TYPES.indexOf(type), id],
    ([type, id]) => ({ type: TYPES[type] as EntryType, id }),
  ),
);

export const FILE_ROW = rowKind('f', (file: number) => idKey(file), fileLayout());

/** A file's first bytes, or a symbolic link's target. */
export const INLINE_ROW = rowKind('i', (file: number) => idKey(file), asBytes);

/** Keyed by the extent's end, so that a forward scan finds any overlap. */
export const EXTENT_ROW = rowKind(
  'x',
  (file: number, end: number) => idKey(file) + idKey(end),
  asList<ExtentValue>('length', 'chunk', 'chunkOffset'),
);

/** A file with no name left, and when it may go unless a session keeps it open. */
export const TRASH_ROW = rowKind(
  'z',
  (dueMs: number, file: number) => idKey(dueMs) + idKey(file),
  asMark,
);

/** A 4 MiB window of a file that may be worth compacting. */
export const FRAGMENTED_ROW = rowKind(
  'k',
  (file: number, window: number) => idKey(file) + idKey(window),
  asMark,
);

/** The bytes of a live chunk that no OSD has. */
export const STAGED_ROW = rowKind(
  'b',
  (chunk: number) => idKey(chunk),
  asList<StagedChunk>('file', 'start', 'data'),
  FEATURE_LEVELS.bulk,
);

/** Absent while nothing is staged. */
export const STAGING_ROW = rowKind(
  'w',
  single,
  asList<Staging>('bytes', 'drainAtMs'),
  FEATURE_LEVELS.bulk,
);

/** What this slot has charged to a volume. */
export const VOLUME_ROW = rowKind(
  'v',
  (volume: number) => idKey(volume),
  asList<VolumeCount>('bytes', 'files'),
);

// ---- On an MDS: a chunk goes through these four states, in its file's slot

export const UPLOAD_ROW = rowKind(
  'u',
  (chunk: number) => idKey(chunk),
  asList<Upload>('file', 'expiresMs', 'session'),
);

export const LIVE_ROW = rowKind(
  'c',
  (chunk: number) => idKey(chunk),
  asStored<LiveChunk, [file: number, size: number, liveBytes: number, spread?: Spread]>(
    ({ file, size, liveBytes, spread }) =>
      spread ? [file, size, liveBytes, spread] : [file, size, liveBytes],
    ([file, size, liveBytes, spread]) => ({ file, size, liveBytes, ...(spread && { spread }) }),
  ),
);

/** No file has it any more, but a past state or a checkpoint does. */
export const KEPT_ROW = rowKind(
  'G',
  (chunk: number) => idKey(chunk),
  asList<KeptChunk>('diedMs', 'size'),
);

/** It waits to be deleted from the OSDs. */
export const DEAD_ROW = rowKind('g', (chunk: number) => idKey(chunk), asMark);

// ---- On an MDS: what sessions own

/** The session has the file open, so it lasts even without a name. */
export const OPEN_ROW = rowKind(
  'o',
  (file: number, session: string) => idKey(file) + session,
  asMark,
);

/** All locks on a file. */
export const LOCK_ROW = rowKind('l', (file: number) => idKey(file), asItIs<HeldLock[]>());

/** It closes all of a directory's shards in the slot, and lets one session use one. */
export const DELEGATION_ROW = rowKind(
  'y',
  (directory: number) => idKey(directory),
  asList<Delegation>('session', 'shard', 'usedAtMs', 'ids'),
);

export const RESOURCE_LETTERS = {
  upload: 'u',
  open: 'o',
  lock: 'l',
  delegation: 'd',
  journal: 'j',
} as const;

export type ResourceKind = keyof typeof RESOURCE_LETTERS;

/** Lists what each session owns in this slot, for cleaning up after it. */
export const SESSION_RESOURCE_ROW = rowKind(
  'j',
  (session: string, kind: ResourceKind, id: number) => session + RESOURCE_LETTERS[kind] + idKey(id),
  asMark,
);

// ---- On an MDS: its part in transactions

export const PREPARED_ROW = rowKind(
  't',
  (transaction: string) => transaction,
  asList<PreparedTransaction>('coordinator', 'token', 'keys', 'atMs', 'stampMs'),
);

/** Names the transaction that has reserved the row with this key. */
export const RESERVATION_ROW = rowKind('r', (key: string) => key, asItIs<string>());

// ---- On an OSD

/**
 * A chunk's bytes are in a segment or a file, and do not pass through the log. Any copy with the
 * row has the bytes.
 */
export const BLOB_ROW = rowKind(
  'B',
  (chunk: number) => idKey(chunk),
  asList<BlobRow>('size', 'checksums'),
);

/** A chunk that has the bytes of another in its slot. */
export const ALIAS_ROW = rowKind(
  'L',
  (chunk: number) => idKey(chunk),
  asList<{ original: number; size: number }>('original', 'size'),
  FEATURE_LEVELS.linux,
);

/** Marks a chunk that keeps the original's bytes: an alias, or the original itself. */
export const SHARER_ROW = rowKind(
  'A',
  (original: number, chunk: number) => idKey(original) + idKey(chunk),
  asMark,
  FEATURE_LEVELS.linux,
);

/** In one slot only. */
export const CATALOG_ROW = rowKind('K', single, asItIs<Catalog>());

// ---- The server's own rows, in `OWN_SLOT`. They are not replicated.

/** The generation of the log from which recovery replays. */
export const GENERATION_ROW = rowKind('g', single, asItIs<number>());

export const TABLE_ROW = rowKind('t', (tier: Role) => tier, asItIs<PackedTable>());

export const COPY_ROW = rowKind(
  'c',
  (slot: number) => uint16Key(slot),
  asList<CopyState>('sequence', 'chain', 'complete', 'verifiedEpoch', 'tail'),
);

export const KEY_RECORD_ROW = rowKind('k', (name: string) => name, asItIs<KeyRecord>());

/** Clients may hold leases from this server. */
export const LEASING_ROW = rowKind('l', single, asItIs<true>());

/**
 * Empty. It is in a database that was rebuilt, until the store has stopped trusting the copies in
 * it.
 */
export const REBUILT_ROW = rowKind('r', single, asBytes);

// ---- An OSD's own rows about its segments, in `PLACES_SLOT`. They are not replicated.

const asChunkPlace = asList<ChunkPlace>('slot', 'chunk', 'segment', 'offset', 'length');

export const PLACE_ROW = rowKind(
  'p',
  (slot: number, chunk: number) => uint16Key(slot) + idKey(chunk),
  asChunkPlace,
  FEATURE_LEVELS.bulk,
);

/** The same places, in the order in which they lie on the disk. */
export const SEGMENT_CONTENT_ROW = rowKind(
  's',
  (segment: number, offset: number, chunk: number) =>
    idKey(segment) + uint32Key(offset) + idKey(chunk),
  asChunkPlace,
  FEATURE_LEVELS.bulk,
);

/** The bytes of a segment that places name. A segment with none has no row. */
export const SEGMENT_USE_ROW = rowKind(
  'u',
  (segment: number) => idKey(segment),
  asItIs<number>(),
  FEATURE_LEVELS.bulk,
);

/** A row about places may have been lost, and the others have yet to be reconciled. */
export const PLACES_IN_DOUBT_ROW = rowKind('m', single, asMark, FEATURE_LEVELS.bulk);

export type AnyRowKind = Pick<RowKind<[], unknown>, 'tag' | 'level' | 'encode' | 'decode'>;

const inEverySlot = [USAGE_ROW, RESULT_ROW];
const inMetadataSlots = [
  ...inEverySlot,
  COUNTER_ROW,
  XATTR_ROW,
  DECISION_ROW,
  UNDO_ROW,
  HISTORY_ROW,
  JOURNAL_ROW,
];

export const ROW_KINDS: Record<Role | 'own', AnyRowKind[]> = {
  index: [
    ...inMetadataSlots,
    CHILD_ROW,
    ROOT_ROW,
    PARENT_ROW,
    PLACED_ROW,
    QUOTA_ROW,
    SESSION_ROW,
    DELEGATED_DIRECTORY_ROW,
    JOURNAL_DIRECTORY_ROW,
    SUCCESSES_ROW,
  ],
  mds: [
    ...inMetadataSlots,
    HEADER_ROW,
    ENTRY_ROW,
    FILE_ROW,
    INLINE_ROW,
    EXTENT_ROW,
    TRASH_ROW,
    FRAGMENTED_ROW,
    STAGED_ROW,
    STAGING_ROW,
    VOLUME_ROW,
    UPLOAD_ROW,
    LIVE_ROW,
    KEPT_ROW,
    DEAD_ROW,
    OPEN_ROW,
    LOCK_ROW,
    DELEGATION_ROW,
    SESSION_RESOURCE_ROW,
    PREPARED_ROW,
    RESERVATION_ROW,
  ],
  osd: [...inEverySlot, BLOB_ROW, ALIAS_ROW, SHARER_ROW, CATALOG_ROW],
  own: [
    GENERATION_ROW,
    TABLE_ROW,
    COPY_ROW,
    KEY_RECORD_ROW,
    LEASING_ROW,
    REBUILT_ROW,
    PLACE_ROW,
    SEGMENT_CONTENT_ROW,
    SEGMENT_USE_ROW,
    PLACES_IN_DOUBT_ROW,
  ],
};

/**
 * A list like the others. It is spelled out, since a loop over the names is slower, and nearly
 * every request comes here.
 */
function fileLayout(): Layout<FileRecord> {
  const last = ({
    acl,
    awaitsName,
  }: FileRecord): [acl?: FileRecord['acl'] | null, awaitsName?: true] => {
    if (awaitsName) return [acl ?? null, awaitsName];
    return acl ? [acl] : [];
  };
  const pack = (file: FileRecord) =>
    [
      TYPES.indexOf(file.type),
      file.mode,
      file.uid,
      file.gid,
      file.nlink,
      file.size,
      file.atimeNs,
      file.mtimeNs,
      file.ctimeNs,
      file.version,
      file.inlineBytes,
      file.chunked,
      file.extentBytes,
      file.device,
      file.hasXattrs,
      file.volume,
      file.chargedBytes,
      ...last(file),
    ] as const;
  return asStored(pack, (fields) => ({
    type: TYPES[fields[0]] as EntryType,
    mode: fields[1],
    uid: fields[2],
    gid: fields[3],
    nlink: fields[4],
    size: fields[5],
    atimeNs: fields[6],
    mtimeNs: fields[7],
    ctimeNs: fields[8],
    version: fields[9],
    inlineBytes: fields[10],
    chunked: fields[11],
    extentBytes: fields[12],
    device: fields[13],
    hasXattrs: fields[14],
    volume: fields[15],
    chargedBytes: fields[16],
    acl: fields[17] ?? undefined,
    awaitsName: fields[18],
  }));
}
