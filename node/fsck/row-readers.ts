import { crc32 } from 'node:zlib';
import type { Role } from '../../core/cluster/table.ts';
import {
  hashId,
  hashName,
  ROOT_DIRECTORY,
  slotOfDirectory,
} from '../../core/filesystem/placement.ts';
import { HASH_END, type Shard, shardsOf } from '../../core/filesystem/shards.ts';
import { FIRST_IMAGE_CHUNK } from '../../core/protocol/history-operations.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import { NEW_ROOT } from '../index/tree.ts';
import type { SlotName } from '../inspection/source.ts';
import { endOf } from '../mds/chunks/extents.ts';
import {
  decodeExtent,
  nameInKey,
  placeInKey,
  sessionInOpenKey,
  shardInKey,
} from '../schema/key-parts.ts';
import { idInKey } from '../schema/keys.ts';
import {
  ALIAS_ROW,
  BLOB_ROW,
  CATALOG_ROW,
  CHILD_ROW,
  COUNTER_ROW,
  DEAD_ROW,
  DECISION_ROW,
  DELEGATED_DIRECTORY_ROW,
  DELEGATION_ROW,
  ENTRY_ROW,
  EXTENT_ROW,
  FILE_ROW,
  FRAGMENTED_ROW,
  HEADER_ROW,
  HISTORY_ROW,
  INLINE_ROW,
  JOURNAL_DIRECTORY_ROW,
  JOURNAL_ROW,
  KEPT_ROW,
  LIVE_ROW,
  LOCK_ROW,
  OPEN_ROW,
  PARENT_ROW,
  PLACED_ROW,
  PREPARED_ROW,
  QUOTA_ROW,
  RESERVATION_ROW,
  RESULT_ROW,
  ROOT_ROW,
  SESSION_RESOURCE_ROW,
  SESSION_ROW,
  SHARER_ROW,
  STAGED_ROW,
  STAGING_ROW,
  SUCCESSES_ROW,
  TRASH_ROW,
  UNDO_ROW,
  UPLOAD_ROW,
  USAGE_ROW,
  VOLUME_ROW,
  XATTR_ROW,
} from '../schema/rows.ts';
import type { DirectoryRow, Place } from '../schema/values.ts';
import { blobSize } from '../storage/blobs.ts';
import type { Bookkeeping } from './bookkeeping.ts';
import type { Witness } from './evidence.ts';
import { charged } from './files.ts';

// What each kind of row says. A new kind needs a line here, or fsck refuses the cluster rather than
// misjudge it.

/** Lasts for one reading of one slot, whose rows come in the order of their keys. */
export interface SlotReading extends SlotName {
  mdsSlots: number;
  tell: Witness;
  books: Bookkeeping;
  still: boolean;
  /** The root's row, or the header of its first shard, was among the rows. */
  hasRoot: boolean;
  /** By directory: its shards here, unless one has all its names. */
  splitShards: Map<number, Omit<Shard, 'slot'>[]>;
  chunkedFileSizes: Map<number, number>;
  /** The files without links, until a row shows that they are in the trash or kept open. */
  nameless: Set<number>;
  /** By original: the chunks that are marked as keeping its bytes. */
  sharers: Map<number, number[]>;
  /** Of those originals that are stored. */
  originalSizes: Map<number, number>;
}

type RowReader = (key: string, value: Buffer, reading: SlotReading) => void;

/**
 * One row adds the weight of a fact, and the row that must agree takes it away. It is odd, so no
 * count cancels it.
 */
function weight(fact: string, about = 0, count = 1): number {
  return Math.imul(hashId(about, crc32(fact)) | 1, count);
}

const placeWeight = (fact: string, { parent, name }: Place): number =>
  weight(fact, hashId(parent, crc32(name)));
const flawIf = (flawed: boolean): number => (flawed ? weight('flaw') : 0);
const saysNothing: RowReader = () => {};
const inTransit: RowReader = (key, _, { tell }) =>
  tell('chunk', idInKey(key), 0, (chunk) => (chunk.inTransit = true));

const shardWeight = ({ start, end, slot }: Shard): number =>
  weight('shard', hashId(hashId(start, slot), end));

/** What a directory's row in the index says of its other rows. */
function claimsOf(row: DirectoryRow, mdsSlots: number): number {
  const marks =
    weight(PLACED_ROW.tag, 0, Number(row.shards !== null)) +
    weight(QUOTA_ROW.tag, 0, Number(row.volume === row.id && row.id !== ROOT_DIRECTORY)) +
    weight(XATTR_ROW.tag, 0, Number(row.hasXattrs));
  return shardsOf(row, mdsSlots).reduce((sum, shard) => sum + shardWeight(shard), marks);
}

const mark: RowReader = (key, _, { tell }) =>
  tell('directory', idInKey(key), -weight(key.charAt(0)), ({ marks }) => marks.add(key.charAt(0)));

const everywhere: Record<string, RowReader> = {
  [USAGE_ROW.tag](_, value, { books: { usage } }) {
    usage.recorded = USAGE_ROW.decode(value);
    usage.row = value;
  },
  [RESULT_ROW.tag]: saysNothing,
  [HISTORY_ROW.tag]: saysNothing,
  [UNDO_ROW.tag]: saysNothing,
};

const index: Record<string, RowReader> = {
  [CHILD_ROW.tag](key, value, { tell, books, mdsSlots }) {
    const row = CHILD_ROW.decode(value);
    const place = placeInKey(key);
    const claims =
      placeWeight('entry', place) + placeWeight('place', place) + claimsOf(row, mdsSlots);
    tell('directory', row.id, claims, ({ listings }) =>
      listings.push({ place, value: Buffer.from(value) }),
    );
    books.usage.counted.entries++;
  },
  [PARENT_ROW.tag](key, value, { tell }) {
    const place = PARENT_ROW.decode(Buffer.from(value));
    tell(
      'directory',
      idInKey(key),
      -placeWeight('place', place),
      (directory) => (directory.place = place),
    );
  },
  [ROOT_ROW.tag](_, value, reading) {
    reading.hasRoot = true;
    reading.tell(
      'directory',
      ROOT_DIRECTORY,
      claimsOf(CHILD_ROW.decode(value), reading.mdsSlots),
      () => {},
    );
  },
  [PLACED_ROW.tag]: mark,
  [QUOTA_ROW.tag]: mark,
  [XATTR_ROW.tag]: mark,
  [SESSION_ROW.tag]: saysNothing,
  [JOURNAL_ROW.tag]: saysNothing,
  [DELEGATED_DIRECTORY_ROW.tag]: saysNothing,
  [JOURNAL_DIRECTORY_ROW.tag]: saysNothing,
  [SUCCESSES_ROW.tag]: saysNothing,
  [COUNTER_ROW.tag]: saysNothing,
  [DECISION_ROW.tag]: saysNothing,
};

const mds: Record<string, RowReader> = {
  [HEADER_ROW.tag](key, value, reading) {
    const { slot } = reading;
    const id = idInKey(key);
    const start = shardInKey(key);
    const header = HEADER_ROW.decode(value);
    reading.hasRoot ||= id === ROOT_DIRECTORY && start === 0;
    const here = hashId(start, slot);
    const claims =
      weight('entries', here, header.entries) +
      weight('subdirectories', here, header.subdirectories);
    reading.tell(
      'directory',
      id,
      claims - shardWeight({ start, end: header.end, slot }),
      ({ headers }) => headers.push({ slot, start, value: Buffer.from(value) }),
    );
  },
  [ENTRY_ROW.tag](key, value, { tell, books, slot, splitShards }) {
    const directory = idInKey(key);
    const name = nameInKey(key);
    const entry = ENTRY_ROW.decode(value);
    const hash = hashName(name);
    const isDirectory = entry.type === 'directory';
    const shards = splitShards.get(directory);
    const here = hashId(
      shards
        ? (shards.find(({ start, end }) => start <= hash && hash < end)?.start ?? HASH_END)
        : 0,
      slot,
    );
    const counts = weight('entries', here) + weight('subdirectories', here, Number(isDirectory));
    tell('directory', directory, -counts, ({ entries }) =>
      entries.push({ slot, hash, isDirectory }),
    );
    const subject = entry.type === 'directory' ? 'directory' : 'file';
    const claim =
      subject === 'directory'
        ? placeWeight('entry', { parent: directory, name })
        : weight(entry.type);
    tell(subject, entry.id, -claim, ({ names }) => names.push({ directory, name, entry }));
    books.usage.counted.entries++;
  },
  [FILE_ROW.tag](key, value, { tell, books, chunkedFileSizes, nameless }) {
    const id = idInKey(key);
    const record = FILE_ROW.decode(value);
    const claims =
      weight(record.type, 0, record.nlink) +
      weight('inline', 0, record.inlineBytes) +
      weight('extents', 0, record.extentBytes) +
      weight(XATTR_ROW.tag, 0, Number(record.hasXattrs));
    const isFlawed =
      record.inlineBytes > record.size || record.chargedBytes !== charged(record).chargedBytes;
    tell('file', id, claims + flawIf(isFlawed), (file) => (file.record = record));
    if (record.nlink === 0) nameless.add(id);
    if (record.volume !== NO_VOLUME) {
      const { counted } = books.volume(record.volume);
      counted.entries++;
      counted.bytes += record.chargedBytes;
    }
    if (record.chunked) chunkedFileSizes.set(id, record.size);
  },
  [INLINE_ROW.tag](key, value, { tell, books }) {
    tell(
      'file',
      idInKey(key),
      -weight('inline', 0, value.length),
      (file) => (file.inlineBytes = value.length),
    );
    books.usage.counted.bytes += value.length;
  },
  [EXTENT_ROW.tag](key, value, { tell, chunkedFileSizes }) {
    const id = idInKey(key);
    const extent = decodeExtent(key, value);
    const isOutside = endOf(extent) > (chunkedFileSizes.get(id) ?? 0);
    const claims =
      weight('live', extent.chunk, extent.length) + weight('extents', 0, extent.length);
    tell('file', id, flawIf(isOutside) - claims, ({ extents }) => extents.push(extent));
  },
  [LIVE_ROW.tag](key, value, { tell }) {
    const id = idInKey(key);
    const live = LIVE_ROW.decode(value);
    const { file, size, liveBytes } = live;
    tell('file', file, weight('live', id, liveBytes), ({ chunks }) => chunks.set(id, live));
    tell('chunk', id, weight('stored', size), (chunk) => (chunk.live = live));
  },
  [STAGED_ROW.tag](key, value, { tell }) {
    const size = STAGED_ROW.decode(value).data.length;
    tell('chunk', idInKey(key), -weight('stored', size), (chunk) => (chunk.storedBytes = size));
  },
  [XATTR_ROW.tag]: (key, _, { tell }) =>
    tell('file', idInKey(key), -weight(XATTR_ROW.tag), (file) => (file.hasXattrs = true)),
  [TRASH_ROW.tag](key, _, { tell, nameless }) {
    nameless.delete(idInKey(key, 1));
    tell('file', idInKey(key, 1), 0, (file) => (file.trashed = true));
  },
  [VOLUME_ROW.tag](key, value, { books }) {
    const volume = books.volume(idInKey(key));
    const { bytes, files } = VOLUME_ROW.decode(value);
    volume.recorded = { entries: files, bytes };
    volume.row = value;
  },
  [SESSION_RESOURCE_ROW.tag]: (key, value, { books }) => books.resources.set(key, value),
  [OPEN_ROW.tag](key, value, { books, nameless }) {
    nameless.delete(idInKey(key));
    books.held.set(SESSION_RESOURCE_ROW.key(sessionInOpenKey(key), 'open', idInKey(key)), [
      key,
      value,
    ]);
  },
  [LOCK_ROW.tag](key, value, { books }) {
    books.lockRows.set(key, value);
    for (const { session } of LOCK_ROW.decode(value))
      books.held.set(SESSION_RESOURCE_ROW.key(session, 'lock', idInKey(key)), [key, value]);
  },
  [UPLOAD_ROW.tag](key, value, reading) {
    inTransit(key, value, reading);
    const { session } = UPLOAD_ROW.decode(value);
    if (session)
      reading.books.held.set(SESSION_RESOURCE_ROW.key(session, 'upload', idInKey(key)), [
        key,
        value,
      ]);
  },
  [DELEGATION_ROW.tag](key, value, { books }) {
    const { session } = DELEGATION_ROW.decode(value);
    books.held.set(SESSION_RESOURCE_ROW.key(session, 'delegation', idInKey(key)), [key, value]);
  },
  [JOURNAL_ROW.tag](key, value, { books }) {
    books.held.set(SESSION_RESOURCE_ROW.key(key.slice(1), 'journal', 0), [key, value]);
  },
  [KEPT_ROW.tag]: inTransit,
  [DEAD_ROW.tag]: inTransit,
  [FRAGMENTED_ROW.tag]: saysNothing,
  [STAGING_ROW.tag]: saysNothing,
  [COUNTER_ROW.tag]: saysNothing,
  [DECISION_ROW.tag]: saysNothing,
  [PREPARED_ROW.tag]: saysNothing,
  [RESERVATION_ROW.tag]: saysNothing,
};

const osd: Record<string, RowReader> = {
  [SHARER_ROW.tag](key, _, { sharers }) {
    const original = idInKey(key);
    if (!sharers.get(original)?.push(idInKey(key, 1))) sharers.set(original, [idInKey(key, 1)]);
  },
  [BLOB_ROW.tag](key, value, { tell, books, sharers, originalSizes }) {
    const id = idInKey(key);
    const size = blobSize(value);
    const marked = sharers.get(id) ?? [id];
    if (sharers.has(id)) originalSizes.set(id, size);
    books.usage.counted.entries++;
    books.usage.counted.bytes += size;
    if (id >= FIRST_IMAGE_CHUNK) return;
    if (marked.includes(id))
      tell('chunk', id, -weight('stored', size), (chunk) => (chunk.storedBytes = size));
    else
      tell('chunk', id, 0, (chunk) =>
        Object.assign(chunk, { isReleased: true, sharedBytes: size }),
      );
    for (const alias of marked.filter((sharer) => sharer !== id))
      tell('chunk', alias, weight('alias', id), (chunk) =>
        Object.assign(chunk, { sharerOf: id, sharedBytes: size }),
      );
  },
  [ALIAS_ROW.tag](key, value, { tell, sharers, originalSizes }) {
    const { original, size: recorded } = ALIAS_ROW.decode(value);
    // With no mark at all, the bytes are taken to be there. The repair of the marks checks that.
    const size = sharers.has(original) ? originalSizes.get(original) : recorded;
    if (size === undefined) return;
    tell('chunk', idInKey(key), -weight('stored', size) - weight('alias', original), (chunk) =>
      Object.assign(chunk, { aliasOf: original, storedBytes: size, sharedBytes: size }),
    );
  },
  [CATALOG_ROW.tag]: saysNothing,
};

/** What a slot says by the rows that it lacks. The root exists without having been created. */
export function finishSlot({
  tier,
  slot,
  mdsSlots,
  tell,
  hasRoot,
  still,
  nameless,
}: SlotReading): void {
  const root = claimsOf(NEW_ROOT, mdsSlots);
  if (!hasRoot && tier === 'index') tell('directory', ROOT_DIRECTORY, root, () => {});
  if (!hasRoot && tier === 'mds' && slot === slotOfDirectory(ROOT_DIRECTORY, mdsSlots))
    tell('directory', ROOT_DIRECTORY, -root, () => {});
  for (const id of still ? nameless : [])
    tell('file', id, flawIf(true), (file) => (file.forgotten = true));
}

export const ROW_READERS: Record<Role, Record<string, RowReader>> = {
  index: { ...everywhere, ...index },
  mds: { ...everywhere, ...mds },
  osd: { ...everywhere, ...osd },
};
