import { decodeTrusted, encode } from '../codec.ts';
import { hashName } from '../filesystem/placement.ts';
import type { FileDetails } from './journal-operations.ts';
import type { EntryType } from './values.ts';

/**
 * Only a file has a grant. It has details too if its attributes are in the entry's slot, and then
 * the grant has the access that was asked for.
 */
export type EntryRecord = [
  name: Buffer,
  type: EntryType,
  id: number,
  grant?: Buffer,
  details?: FileDetails,
  target?: Buffer | null,
];

/**
 * All entries of a shard, in the order of their hashes. A client keeps them in this form, which
 * takes a fifth of the memory that objects would, and decodes one at a time.
 */
export interface PackedEntries {
  /** For each entry its name's hash and the end of its record, as 32 bits each, big-endian. */
  index: Buffer;
  records: Buffer;
  subdirectories: number[];
}

const INDEX_BYTES = 8;

export function packEntries(entries: EntryRecord[]): PackedEntries {
  const index = Buffer.allocUnsafe(entries.length * INDEX_BYTES);
  const records: Buffer[] = [];
  const subdirectories: number[] = [];
  let end = 0;
  for (const [position, entry] of entries.entries()) {
    const [name, type, id] = entry;
    const record = encode(entry);
    end += record.length;
    index.writeUInt32BE(end, index.writeUInt32BE(hashName(name), position * INDEX_BYTES));
    records.push(record);
    if (type === 'directory') subdirectories.push(id);
  }
  return { index, records: Buffer.concat(records), subdirectories };
}

export const countOf = ({ index }: PackedEntries): number => index.length / INDEX_BYTES;

const hashAt = ({ index }: PackedEntries, position: number): number =>
  index.readUInt32BE(position * INDEX_BYTES);

export function entryAt({ index, records }: PackedEntries, position: number): EntryRecord {
  const endAt = position * INDEX_BYTES + 4;
  const start = position === 0 ? 0 : index.readUInt32BE(endAt - INDEX_BYTES);
  return decodeTrusted(records.subarray(start, index.readUInt32BE(endAt)));
}

/** That of the first entry whose hash is not below this one. */
export function positionOf(entries: PackedEntries, hash: number): number {
  let first = 0;
  for (let end = countOf(entries); first < end; ) {
    const middle = (first + end) >>> 1;
    if (hashAt(entries, middle) < hash) first = middle + 1;
    else end = middle;
  }
  return first;
}

/** Several names can have one hash. */
export function findEntry(
  entries: PackedEntries,
  hash: number,
  matches: (entry: EntryRecord) => boolean,
): EntryRecord | undefined {
  const count = countOf(entries);
  for (let at = positionOf(entries, hash); at < count && hashAt(entries, at) === hash; at++) {
    const entry = entryAt(entries, at);
    if (matches(entry)) return entry;
  }
  return undefined;
}
