import { crc32 } from 'node:zlib';
import type { Role } from '../../core/cluster/table.ts';
import { decodeTrusted } from '../../core/codec.ts';
import {
  hashId,
  hashName,
  ROOT_DIRECTORY,
  slotOfDirectory,
} from '../../core/filesystem/placement.ts';
import { HASH_END, type Shard, shardsOf } from '../../core/filesystem/shards.ts';
import { FIRST_IMAGE_CHUNK } from '../../core/protocol/history-operations.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import { CATALOG_KEY } from '../history/catalog.ts';
import { KEPT_TAG } from '../history/kept-chunks.ts';
import { UNDO_TAG } from '../history/past-rows.ts';
import { SUCCESSES_KEY } from '../history/successes.ts';
import { SESSION_TAG } from '../index/sessions.ts';
import {
  CHILD_TAG,
  type DirectoryRow,
  decodeDirectoryRow,
  NEW_ROOT,
  PARENT_TAG,
  PLACED_TAG,
  type Place,
  QUOTA_TAG,
  ROOT_KEY,
} from '../index/tree.ts';
import type { SlotName } from '../inspection/source.ts';
import {
  DEAD_TAG,
  decodeExtent,
  EXTENT_TAG,
  endOf,
  FRAGMENTED_TAG,
  LIVE_TAG,
  type LiveChunk,
  UPLOAD_TAG,
  type Upload,
} from '../mds/extents.ts';
import { SESSION_RESOURCE_TAG, sessionResourceKey } from '../mds/holdings.ts';
import { type HeldLock, LOCK_TAG } from '../mds/locks.ts';
import { OPEN_TAG, openKey } from '../mds/open-files.ts';
import { COUNTER_KEY } from '../namespace/counter.ts';
import { DELEGATION_TAG, type DelegationRow } from '../namespace/delegation-rows.ts';
import * as records from '../namespace/records.ts';
import { XATTR_TAG } from '../namespace/xattrs.ts';
import { HISTORY_KEY } from '../replica/recorder.ts';
import { RESULT_TAG } from '../replica/results.ts';
import { USAGE_KEY } from '../replica/write-batch.ts';
import { idInKey, idKey } from '../schema/keys.ts';
import { BLOB_TAG, blobSize } from '../storage/blobs.ts';
import { DECISION_TAG } from '../transactions/coordinator.ts';
import { PREPARED_TAG } from '../transactions/participant.ts';
import { RESERVATION_TAG } from '../transactions/reservations.ts';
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
}

type RowKind = (key: string, value: Buffer, reading: SlotReading) => void;

/**
 * One row adds the weight of a fact, and the row that must agree takes it away. It is odd, so no
 * count cancels it.
 */
function weight(fact: string, about = 0, count = 1): number {
  return Math.imul(hashId(about, crc32(fact)) | 1, count);
}

const placeWeight = (fact: string, [parent, name]: Place): number =>
  weight(fact, hashId(parent, crc32(name)));
const flawIf = (flawed: boolean): number => (flawed ? weight('flaw') : 0);
const saysNothing: RowKind = () => {};
const inTransit: RowKind = (key, _, { tell }) =>
  tell('chunk', idInKey(key), 0, (chunk) => (chunk.inTransit = true));

const shardWeight = ({ start, end, slot }: Shard): number =>
  weight('shard', hashId(hashId(start, slot), end));

/** What a directory's row in the index says of its other rows. */
function claimsOf(row: DirectoryRow, mdsSlots: number): number {
  const marks =
    weight(PLACED_TAG, 0, Number(row.shards !== null)) +
    weight(QUOTA_TAG, 0, Number(row.volume === row.id && row.id !== ROOT_DIRECTORY)) +
    weight(XATTR_TAG, 0, Number(row.hasXattrs));
  return shardsOf(row, mdsSlots).reduce((sum, shard) => sum + shardWeight(shard), marks);
}

const mark: RowKind = (key, _, { tell }) =>
  tell('directory', idInKey(key), -weight(key.charAt(0)), ({ marks }) => marks.add(key.charAt(0)));

const everywhere: Record<string, RowKind> = {
  [USAGE_KEY](_, value, { books: { usage } }) {
    [usage.recorded.entries, usage.recorded.bytes] = decodeTrusted<[number, number]>(value);
    usage.row = value;
  },
  [RESULT_TAG]: saysNothing,
  [HISTORY_KEY]: saysNothing,
  [UNDO_TAG]: saysNothing,
};

const index: Record<string, RowKind> = {
  [CHILD_TAG](key, value, { tell, books, mdsSlots }) {
    const row = decodeDirectoryRow(value);
    const place: Place = [idInKey(key), Buffer.from(key.slice(1 + idKey(0).length), 'latin1')];
    const claims =
      placeWeight('entry', place) + placeWeight('place', place) + claimsOf(row, mdsSlots);
    tell('directory', row.id, claims, ({ listings }) =>
      listings.push({ place, value: Buffer.from(value) }),
    );
    books.usage.counted.entries++;
  },
  [PARENT_TAG](key, value, { tell }) {
    const place = decodeTrusted<Place>(Buffer.from(value));
    tell(
      'directory',
      idInKey(key),
      -placeWeight('place', place),
      (directory) => (directory.place = place),
    );
  },
  [ROOT_KEY](_, value, reading) {
    reading.hasRoot = true;
    reading.tell(
      'directory',
      ROOT_DIRECTORY,
      claimsOf(decodeDirectoryRow(value), reading.mdsSlots),
      () => {},
    );
  },
  [PLACED_TAG]: mark,
  [QUOTA_TAG]: mark,
  [XATTR_TAG]: mark,
  [SESSION_TAG]: saysNothing,
  [SUCCESSES_KEY]: saysNothing,
  [COUNTER_KEY]: saysNothing,
  [DECISION_TAG]: saysNothing,
};

const mds: Record<string, RowKind> = {
  [records.HEADER_TAG](key, value, reading) {
    const { slot } = reading;
    const id = idInKey(key);
    const start = records.shardInKey(key);
    const header = records.decodeHeader(value);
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
  [records.ENTRY_TAG](key, value, { tell, books, slot, splitShards }) {
    const directory = idInKey(key);
    const name = records.nameInKey(key);
    const entry = records.decodeEntry(value);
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
      subject === 'directory' ? placeWeight('entry', [directory, name]) : weight(entry.type);
    tell(subject, entry.id, -claim, ({ names }) => names.push({ directory, name, entry }));
    books.usage.counted.entries++;
  },
  [records.FILE_TAG](key, value, { tell, books, chunkedFileSizes, nameless }) {
    const id = idInKey(key);
    const record = records.decodeFile(value);
    const claims =
      weight(record.type, 0, record.nlink) +
      weight('inline', 0, record.inlineBytes) +
      weight('extents', 0, record.extentBytes) +
      weight(XATTR_TAG, 0, Number(record.hasXattrs));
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
  [records.INLINE_TAG](key, value, { tell, books }) {
    tell(
      'file',
      idInKey(key),
      -weight('inline', 0, value.length),
      (file) => (file.inlineBytes = value.length),
    );
    books.usage.counted.bytes += value.length;
  },
  [EXTENT_TAG](key, value, { tell, chunkedFileSizes }) {
    const id = idInKey(key);
    const extent = decodeExtent(key, value);
    const isOutside = endOf(extent) > (chunkedFileSizes.get(id) ?? 0);
    const claims =
      weight('live', extent.chunk, extent.length) + weight('extents', 0, extent.length);
    tell('file', id, flawIf(isOutside) - claims, ({ extents }) => extents.push(extent));
  },
  [LIVE_TAG](key, value, { tell }) {
    const id = idInKey(key);
    const live = decodeTrusted<LiveChunk>(value);
    const [file, size, liveBytes] = live;
    tell('file', file, weight('live', id, liveBytes), ({ chunks }) => chunks.set(id, live));
    tell('chunk', id, weight('stored', size), (chunk) => (chunk.live = live));
  },
  [XATTR_TAG]: (key, _, { tell }) =>
    tell('file', idInKey(key), -weight(XATTR_TAG), (file) => (file.hasXattrs = true)),
  [records.TRASH_TAG](key, _, { tell, nameless }) {
    nameless.delete(idInKey(key, 1));
    tell('file', idInKey(key, 1), 0, (file) => (file.trashed = true));
  },
  [records.VOLUME_TAG](key, value, { books }) {
    const volume = books.volume(idInKey(key));
    [volume.recorded.bytes, volume.recorded.entries] = decodeTrusted<[number, number]>(value);
    volume.row = value;
  },
  [SESSION_RESOURCE_TAG]: (key, value, { books }) => books.resources.set(key, value),
  [OPEN_TAG](key, value, { books, nameless }) {
    nameless.delete(idInKey(key));
    books.held.set(sessionResourceKey(key.slice(openKey(0, '').length), 'open', idInKey(key)), [
      key,
      value,
    ]);
  },
  [LOCK_TAG](key, value, { books }) {
    books.lockRows.set(key, value);
    for (const { session } of decodeTrusted<HeldLock[]>(value))
      books.held.set(sessionResourceKey(session, 'lock', idInKey(key)), [key, value]);
  },
  [UPLOAD_TAG](key, value, reading) {
    inTransit(key, value, reading);
    const [, , session] = decodeTrusted<Upload>(value);
    if (session)
      reading.books.held.set(sessionResourceKey(session, 'upload', idInKey(key)), [key, value]);
  },
  [DELEGATION_TAG](key, value, { books }) {
    const [session] = decodeTrusted<DelegationRow>(value);
    books.held.set(sessionResourceKey(session, 'delegation', idInKey(key)), [key, value]);
  },
  [KEPT_TAG]: inTransit,
  [DEAD_TAG]: inTransit,
  [FRAGMENTED_TAG]: saysNothing,
  [COUNTER_KEY]: saysNothing,
  [DECISION_TAG]: saysNothing,
  [PREPARED_TAG]: saysNothing,
  [RESERVATION_TAG]: saysNothing,
};

const osd: Record<string, RowKind> = {
  [BLOB_TAG](key, value, { tell, books }) {
    const size = blobSize(value);
    if (idInKey(key) < FIRST_IMAGE_CHUNK)
      tell('chunk', idInKey(key), -weight('stored', size), (chunk) => (chunk.storedBytes = size));
    books.usage.counted.entries++;
    books.usage.counted.bytes += size;
  },
  [CATALOG_KEY]: saysNothing,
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

export const ROW_KINDS: Record<Role, Record<string, RowKind>> = {
  index: { ...everywhere, ...index },
  mds: { ...everywhere, ...mds },
  osd: { ...everywhere, ...osd },
};
