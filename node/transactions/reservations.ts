import { DirPathError } from '../../core/errors.ts';
import { hashName, homeSlotOf } from '../../core/filesystem/placement.ts';
import { MAX_MOVED_ENTRIES } from '../../core/protocol/placement-operations.ts';
import { checkDelegatedTo, checkNotDelegated } from '../namespace/delegation.ts';
import { NO_FILE, requireJournal } from '../namespace/journal-row.ts';
import { getFile, getHeader } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { entryPrefix, entryRange } from '../schema/key-parts.ts';
import { idKey } from '../schema/keys.ts';
import {
  ENTRY_ROW,
  FILE_ROW,
  HEADER_ROW,
  JOURNAL_ROW,
  RESERVATION_ROW,
  UPLOAD_ROW,
} from '../schema/rows.ts';
import type { EntryAddress, MovedEntry } from '../schema/transaction-values.ts';
import type { Entry, FileRecord, Header, JournalRow, ShardAddress } from '../schema/values.ts';

// Every read of a namespace row goes through here, so that none sees a row that a transaction may
// be changing.

export type Reservation =
  | ({ kind: 'entry' } & EntryAddress)
  | { kind: 'file'; file: number }
  /** Both reserve the header, which keeps every other request out of the shard. */
  | ({ kind: 'shard' } & ShardAddress)
  | ({ kind: 'emptiness' } & ShardAddress)
  /**
   * After `shard`: waits out the transactions that were already in it, and reads the entries from a
   * hash on.
   */
  | ({ kind: 'range'; from: number } & ShardAddress)
  /** After `shard`: reserves the files that these names lead to. Their home must be this slot. */
  | ({ kind: 'unlinks'; names: Buffer[] } & ShardAddress)
  /** Keeps all that the session has in the slot, such as these uploads, from being cleaned up. */
  | { kind: 'journal'; slot: number; session: string; uploads: number[] };

export interface ReservedRow {
  /** Not `answerable` if the shard is not in this slot, or the name not in its range. */
  entry: { answerable: boolean; entry: Entry | null };
  file: FileRecord | null;
  shard: Header | null;
  emptiness: boolean;
  /** `from` is raised if there are too many entries to move at once. */
  range: { header: Header; from: number; entries: MovedEntry[] } | null;
  /** The files' ids. */
  unlinks: number[];
  journal: JournalRow;
}

/** Thrown out of a request's work, which runs again once that transaction has ended. */
export class Blocked {
  readonly transaction: string;

  constructor(transaction: string) {
    this.transaction = transaction;
  }
}

export function checkFree(batch: WriteBatch, key: string, own: string | undefined): void {
  const holder = batch.peek(RESERVATION_ROW, key);
  if (holder !== undefined && holder !== own) throw new Blocked(holder);
}

export function keyOf(reservation: Reservation): string {
  if (reservation.kind === 'entry') return ENTRY_ROW.key(reservation.directory, reservation.name);
  if (reservation.kind === 'file') return FILE_ROW.key(reservation.file);
  if (reservation.kind === 'journal') return JOURNAL_ROW.key(reservation.session);
  const key = HEADER_ROW.key(reservation.directory, reservation.shard);
  if (reservation.kind === 'unlinks') return `${key}-`;
  return reservation.kind === 'range' ? `${key}+` : key;
}

/** The topic of a lease that lasts while the shard answers for the same names. */
export const extentOfShard = ({ directory, shard }: ShardAddress): string =>
  `^${HEADER_ROW.key(directory, shard)}`;

/** The leases that a reservation ends besides those on its own row. */
export function widerTopicsOf(reservation: Reservation): string[] {
  if (reservation.kind === 'file' || reservation.kind === 'journal') return [];
  return [
    reservation.kind === 'entry'
      ? HEADER_ROW.key(reservation.directory, reservation.shard)
      : extentOfShard(reservation),
  ];
}

/** The index said otherwise a moment ago. The client will ask it again. */
export const directoryGone = (): DirPathError =>
  new DirPathError('ERESTART', 'the directory was removed or resharded');

export function readHeader(batch: WriteBatch, at: ShardAddress, own?: string): Header | undefined {
  const { directory, shard } = at;
  checkFree(batch, HEADER_ROW.key(directory, shard), own);
  const header = getHeader(batch, directory, shard);
  if (header && batch.journal) checkDelegatedTo(batch, batch.journal, at);
  else checkNotDelegated(batch, directory);
  return header;
}

function readJournal(
  batch: WriteBatch,
  { session, uploads }: Reservation & { kind: 'journal' },
  own: string | undefined,
): JournalRow {
  checkFree(batch, JOURNAL_ROW.key(session), own);
  const journal = requireJournal(batch, session);
  for (const chunk of uploads) {
    const upload = batch.get(UPLOAD_ROW, chunk);
    if (upload?.session !== session || upload.file !== NO_FILE)
      throw new DirPathError('EKEYEXPIRED', `chunk ${chunk} is not an upload of this journal`);
  }
  return journal;
}

export function readFile(batch: WriteBatch, id: number, own?: string): FileRecord | undefined {
  checkFree(batch, FILE_ROW.key(id), own);
  return getFile(batch, id);
}

/** The transactions that have reserved names in a shard. */
export function reserversIn(
  batch: WriteBatch,
  { directory, shard }: ShardAddress,
  header: Header,
): string[] {
  const [from, to] = entryRange(directory, shard, header.end);
  return Array.from(batch.range(RESERVATION_ROW.key(from), RESERVATION_ROW.key(to)), ([, value]) =>
    RESERVATION_ROW.decode(value),
  );
}

export function checkSettled(
  batch: WriteBatch,
  at: ShardAddress,
  header: Header,
  own?: string,
): void {
  const other = reserversIn(batch, at, header).find((transaction) => transaction !== own);
  if (other !== undefined) throw new Blocked(other);
}

/**
 * Entries that an earlier reshard has yet to delete from this slot may be the very ones that the
 * next brings back.
 */
function checkNoReshard(
  batch: WriteBatch,
  { directory }: ShardAddress,
  own: string | undefined,
): void {
  const headers = HEADER_ROW.tag + idKey(directory);
  for (const { value: holder } of batch.first(RESERVATION_ROW, Number.POSITIVE_INFINITY, headers))
    if (holder !== own) throw new Blocked(holder);
}

function isEmpty(
  batch: WriteBatch,
  at: ShardAddress,
  header: Header,
  own: string | undefined,
): boolean {
  // One entry that nobody is changing settles it, however busy the directory is.
  for (const [key] of batch.range(...entryRange(at.directory, at.shard, header.end))) {
    const holder = batch.peek(RESERVATION_ROW, key);
    if (holder === undefined || holder === own) return false;
  }
  checkSettled(batch, at, header, own);
  return true;
}

function readRange(
  batch: WriteBatch,
  at: ShardAddress,
  header: Header,
  start: number,
): ReservedRow['range'] {
  const prefixLength = entryPrefix(at.directory).length;
  for (let from = start; from < header.end; from = Math.ceil((from + header.end) / 2)) {
    const entries: MovedEntry[] = [];
    for (const [key, value] of batch.range(...entryRange(at.directory, from, header.end))) {
      if (entries.push([Buffer.from(key.slice(prefixLength), 'latin1'), value]) > MAX_MOVED_ENTRIES)
        break;
    }
    if (entries.length <= MAX_MOVED_ENTRIES) return { header, from, entries };
  }
  return null;
}

export function readEntry(
  batch: WriteBatch,
  at: EntryAddress,
  header: Header | undefined,
  own?: string,
): ReservedRow['entry'] {
  const hash = hashName(at.name);
  const key = ENTRY_ROW.key(at.directory, at.name);
  // Even for the wrong shard: another shard in this slot has the same key, and a prepare reserves
  // it either way.
  checkFree(batch, key, own);
  if (!header || hash < at.shard || hash >= header.end) return { answerable: false, entry: null };
  const value = batch.getBytes(key);
  return { answerable: true, entry: value ? ENTRY_ROW.decode(value) : null };
}

function readUnlinks(
  batch: WriteBatch,
  { directory, shard, slot, names }: Reservation & { kind: 'unlinks' },
  header: Header | undefined,
  own: string | undefined,
): number[] {
  return names.map((name) => {
    const { entry } = readEntry(batch, { directory, shard, slot, name }, header, own);
    if (!entry || entry.type === 'directory' || homeSlotOf(entry.id) !== slot)
      throw new DirPathError('EINVAL', 'an unlinked name leads to no file of its slot');
    checkFree(batch, FILE_ROW.key(entry.id), own);
    return entry.id;
  });
}

export function readReserved<R extends Reservation>(
  batch: WriteBatch,
  reservation: R,
  own?: string,
): ReservedRow[R['kind']];
export function readReserved(
  batch: WriteBatch,
  reservation: Reservation,
  own?: string,
): ReservedRow[keyof ReservedRow] {
  if (reservation.kind === 'file') return readFile(batch, reservation.file, own) ?? null;
  if (reservation.kind === 'journal') return readJournal(batch, reservation, own);
  const header = readHeader(batch, reservation, own);
  if (reservation.kind === 'entry') return readEntry(batch, reservation, header, own);
  if (reservation.kind === 'unlinks') return readUnlinks(batch, reservation, header, own);
  if (reservation.kind === 'emptiness') return !header || isEmpty(batch, reservation, header, own);
  // A journal moves no entries between shards.
  if (reservation.kind === 'shard' && !batch.journal) checkNoReshard(batch, reservation, own);
  if (reservation.kind === 'shard' || !header) return header ?? null;
  checkSettled(batch, reservation, header, own);
  return readRange(batch, reservation, header, reservation.from);
}

/**
 * For one item of many. Null leaves it to a call of its own, which gives the proper error or
 * waits.
 */
export function ifOrdinary<T>(work: () => T | null): T | null {
  try {
    return work();
  } catch (error) {
    if (error instanceof Blocked || error instanceof DirPathError) return null;
    throw error;
  }
}
