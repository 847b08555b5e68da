import type { Attributes, EntryType } from '../../../core/protocol/values.ts';
import { FILE_TYPES } from './protocol.ts';
import { NS_PER_SECOND } from './request.ts';

const ATTRIBUTES_BYTES = 88;
export const ENTRY_BYTES = 40 + ATTRIBUTES_BYTES;
const SECTOR_BYTES = 512;
/** Programs size their buffers by it. */
const PREFERRED_IO_BYTES = 128 * 1024;

export const zeros = (length: number): Buffer => Buffer.allocUnsafe(length).fill(0);

export function putNumber(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value % 2 ** 32, at);
  bytes.writeUInt32LE(Math.floor(value / 2 ** 32), at + 4);
}

/** Directories and files are numbered apart. The same on every mount, and never reused. */
export const inodeNumber = (type: EntryType, id: number): bigint =>
  BigInt(id) * 2n + (type === 'directory' ? 1n : 2n);

function putTime(bytes: Buffer, secondsAt: number, nanosecondsAt: number, ns: bigint): void {
  const fraction = ((ns % NS_PER_SECOND) + NS_PER_SECOND) % NS_PER_SECOND;
  bytes.writeBigInt64LE((ns - fraction) / NS_PER_SECOND, secondsAt);
  bytes.writeUInt32LE(Number(fraction), nanosecondsAt);
}

function putTimeout(bytes: Buffer, secondsAt: number, nanosecondsAt: number, ms: number): void {
  bytes.writeUInt32LE(Math.floor(ms / 1000), secondsAt);
  bytes.writeUInt32LE(Math.floor(ms % 1000) * 1e6, nanosecondsAt);
}

function putAttributes(bytes: Buffer, at: number, attributes: Attributes): void {
  bytes.writeBigUInt64LE(inodeNumber(attributes.type, attributes.id), at);
  putNumber(bytes, at + 8, attributes.size);
  putNumber(bytes, at + 16, Math.ceil(attributes.allocatedBytes / SECTOR_BYTES));
  putTime(bytes, at + 24, at + 48, attributes.atimeNs);
  putTime(bytes, at + 32, at + 52, attributes.mtimeNs);
  putTime(bytes, at + 40, at + 56, attributes.ctimeNs);
  bytes.writeUInt32LE(FILE_TYPES[attributes.type] | attributes.mode, at + 60);
  bytes.writeUInt32LE(attributes.nlink, at + 64);
  bytes.writeUInt32LE(attributes.uid, at + 68);
  bytes.writeUInt32LE(attributes.gid, at + 72);
  bytes.writeUInt32LE(attributes.device, at + 76);
  bytes.writeUInt32LE(PREFERRED_IO_BYTES, at + 80);
}

/** Attributes, and for how long the kernel may keep them. */
export interface AttributesWithTimeout {
  attributes: Attributes;
  validMs: number;
}

export function attributesReply({ attributes, validMs }: AttributesWithTimeout): Buffer {
  const bytes = zeros(16 + ATTRIBUTES_BYTES);
  putTimeout(bytes, 0, 8, validMs);
  putAttributes(bytes, 16, attributes);
  return bytes;
}

/** Null says that the name is absent. */
export function entryReply(shown: AttributesWithTimeout | null, nameValidMs: number): Buffer {
  const bytes = zeros(ENTRY_BYTES);
  putTimeout(bytes, 16, 32, nameValidMs);
  if (!shown) return bytes;
  bytes.writeBigUInt64LE(inodeNumber(shown.attributes.type, shown.attributes.id), 0);
  putTimeout(bytes, 24, 36, shown.validMs);
  putAttributes(bytes, 40, shown.attributes);
  return bytes;
}

export function openReply(handle: number, { direct = false, keepPages = false } = {}): Buffer {
  const bytes = zeros(16);
  putNumber(bytes, 0, handle);
  bytes.writeUInt32LE((direct ? 1 : 0) | (keepPages ? 2 : 0), 8);
  return bytes;
}

/** A count of bytes, or an offset. */
export function numberReply(value: number): Buffer {
  const bytes = zeros(8);
  putNumber(bytes, 0, value);
  return bytes;
}

export function directoryEntry(
  name: Buffer,
  type: EntryType,
  id: number,
  nextOffset: number,
): Buffer {
  const bytes = zeros(24 + Math.ceil(name.length / 8) * 8);
  bytes.writeBigUInt64LE(inodeNumber(type, id), 0);
  putNumber(bytes, 8, nextOffset);
  bytes.writeUInt32LE(name.length, 16);
  bytes.writeUInt32LE(FILE_TYPES[type] >> 12, 20);
  name.copy(bytes, 24);
  return bytes;
}
