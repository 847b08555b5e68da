import { decodeTrusted, encode } from '../../core/codec.ts';
import type { Ownership } from '../../core/filesystem/permissions.ts';
import { hashName, ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import type { DirectoryContents } from '../../core/protocol/mds-operations.ts';
import { SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import type { Attributes, EntryType, Times } from '../../core/protocol/values.ts';
import { SPECIAL_TYPES } from '../../core/protocol/values.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey, prefixRange, uint32Key } from '../schema/keys.ts';

// The rows of an MDS slot that make up the namespace. Values are MessagePack arrays; new fields go
// at the end.

export const HEADER_TAG = 'h';
export const ENTRY_TAG = 'e';
export const FILE_TAG = 'f';
export const INLINE_TAG = 'i';
/** (time, file): a file with no name left, and when it may go unless a session keeps it open. */
export const TRASH_TAG = 'z';

/** Followed by a volume: the bytes and files that this slot has charged to it. */
export const VOLUME_TAG = 'v';

const TYPES: EntryType[] = ['file', 'directory', 'symlink', ...SPECIAL_TYPES];

export const headerKey = (directory: number, shard: number): string =>
  HEADER_TAG + idKey(directory) + uint32Key(shard);
export const shardInKey = (key: string): number =>
  Buffer.from(key.slice(-4), 'latin1').readUInt32BE();
export const entryPrefix = (directory: number): string => ENTRY_TAG + idKey(directory);
export const entryKey = (directory: number, name: Buffer): string =>
  entryPrefix(directory) + uint32Key(hashName(name)) + name.toString('latin1');
export const nameInKey = (key: string): Buffer =>
  Buffer.from(key.slice(entryPrefix(0).length + 4), 'latin1');
export const fileKey = (file: number): string => FILE_TAG + idKey(file);
export const inlineKey = (file: number): string => INLINE_TAG + idKey(file);
export const volumeKey = (volume: number): string => VOLUME_TAG + idKey(volume);

/** The keys of the entries whose hashes are from `start` up to `end`. */
export function entryRange(
  directory: number,
  start: number,
  end: number,
): [from: string, to: string] {
  const prefix = entryPrefix(directory);
  return [
    prefix + uint32Key(start),
    end === HASH_END ? prefixRange(prefix)[1] : prefix + uint32Key(end),
  ];
}

/** A shard of a directory, and the slot that it is in. */
export interface ShardAddress {
  directory: number;
  shard: number;
  slot: number;
}

export interface Entry {
  type: EntryType;
  id: number;
}

/** A slot answers for a shard's range of names exactly as long as it has its header. */
export type Header = DirectoryContents;

/** Anything but a directory. A symbolic link's target is its inline data. */
export interface FileRecord extends Ownership, Times {
  type: EntryType;
  nlink: number;
  size: number;
  version: number;
  inlineBytes: number;
  /** False if it has never had an extent, which spares small files every search for one. */
  chunked: boolean;
  extentBytes: number;
  device: number;
  hasXattrs: boolean;
  volume: number;
  /** What its volume's count has for it. */
  chargedBytes: number;
}

export function decodeEntry(value: Buffer): Entry {
  const [type, id] = decodeTrusted<[number, number]>(value);
  return { type: TYPES[type] as EntryType, id };
}

export function putEntry(batch: WriteBatch, key: string, { type, id }: Entry): void {
  batch.put(key, [TYPES.indexOf(type), id]);
}

export function emptyHeader(nowNs: bigint): Header {
  return {
    entries: 0,
    subdirectories: 0,
    atimeNs: nowNs,
    mtimeNs: nowNs,
    ctimeNs: nowNs,
    end: HASH_END,
  };
}

export function decodeHeader(value: Buffer): Header {
  type Fields = [number, number, bigint, bigint, bigint, number];
  const [entries, subdirectories, atimeNs, mtimeNs, ctimeNs, end] = decodeTrusted<Fields>(value);
  return { entries, subdirectories, atimeNs, mtimeNs, ctimeNs, end };
}

/**
 * The root's first shard exists without having been created. It never moves, and requests for it
 * are checked.
 */
export function getHeader(batch: WriteBatch, directory: number, shard: number): Header | undefined {
  const value = batch.getBytes(headerKey(directory, shard));
  if (value) return decodeHeader(value);
  return directory === ROOT_DIRECTORY && shard === 0 ? emptyHeader(0n) : undefined;
}

export function encodeHeader({
  entries,
  subdirectories,
  atimeNs,
  mtimeNs,
  ctimeNs,
  end,
}: Header): Buffer {
  return encode([entries, subdirectories, atimeNs, mtimeNs, ctimeNs, end]);
}

export function putHeader(
  batch: WriteBatch,
  directory: number,
  shard: number,
  header: Header,
): void {
  batch.putBytes(headerKey(directory, shard), encodeHeader(header));
}

type FileFields = [
  ...[type: number, mode: number, uid: number, gid: number, nlink: number, size: number],
  ...[
    atimeNs: bigint,
    mtimeNs: bigint,
    ctimeNs: bigint,
    version: number,
    inlineBytes: number,
    chunked: boolean,
  ],
  ...[
    extentBytes: number,
    device: number,
    hasXattrs: boolean,
    volume: number,
    chargedBytes: number,
  ],
];

// Spelled out, since a loop over the fields' names is slower, and nearly every request comes here.
export function decodeFile(value: Buffer): FileRecord {
  const fields = decodeTrusted<FileFields>(value);
  return {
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
  };
}

export function getFile(batch: WriteBatch, id: number): FileRecord | undefined {
  const value = batch.getBytes(fileKey(id));
  return value && decodeFile(value);
}

export function encodeFile(file: FileRecord): Buffer {
  return encode([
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
  ] satisfies FileFields);
}

export const allocatedBytes = (file: FileRecord): number => file.inlineBytes + file.extentBytes;

export const isWhollyInline = (file: FileRecord): boolean =>
  !file.chunked && file.inlineBytes === file.size;

/** Sets what a file counts for in its volume. The caller stores `file` afterwards. */
export function charge(batch: WriteBatch, file: FileRecord, bytes: number, addedFiles = 0): void {
  if (file.volume === NO_VOLUME || (bytes === file.chargedBytes && addedFiles === 0)) return;
  const [usedBytes, files] = batch.get<[number, number]>(volumeKey(file.volume)) ?? [0, 0];
  if (files + addedFiles === 0) batch.delete(volumeKey(file.volume));
  else
    batch.put(volumeKey(file.volume), [usedBytes + bytes - file.chargedBytes, files + addedFiles]);
  file.chargedBytes = bytes;
}

/** Rounded up, so that one sweep finds many files due. */
const TRASH_STEP_MS = 2000;

/** A client that has just opened the file has a session's lease in which to say so. */
export function putInTrash(batch: WriteBatch, file: number): void {
  const dueMs = Math.ceil((batch.nowMs + SESSION_LEASE_MS) / TRASH_STEP_MS) * TRASH_STEP_MS;
  batch.put(TRASH_TAG + idKey(dueMs) + idKey(file), null);
  batch.sweepWithin(dueMs - batch.nowMs);
}

export function putFile(batch: WriteBatch, id: number, file: FileRecord): void {
  batch.putBytes(fileKey(id), encodeFile(file));
}

export function getInline(batch: WriteBatch, id: number, file: FileRecord): Buffer {
  return (file.inlineBytes > 0 && batch.getBytes(inlineKey(id))) || Buffer.alloc(0);
}

/** The caller stores `file` afterwards. */
export function setInline(batch: WriteBatch, id: number, file: FileRecord, data: Buffer): void {
  if (data.length > 0) batch.putBytes(inlineKey(id), data);
  else if (file.inlineBytes > 0) batch.delete(inlineKey(id));
  batch.count(0, data.length - file.inlineBytes);
  file.inlineBytes = data.length;
}

export function attributesOf(id: number, file: FileRecord): Attributes {
  const { type, mode, uid, gid, nlink, size, device, atimeNs, mtimeNs, ctimeNs } = file;
  return {
    type,
    id,
    mode,
    uid,
    gid,
    nlink,
    size,
    allocatedBytes: allocatedBytes(file),
    device,
    atimeNs,
    mtimeNs,
    ctimeNs,
  };
}
