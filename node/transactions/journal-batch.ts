import { DirPathError } from '../../core/errors.ts';
import { homeSlotOf, numberInId } from '../../core/filesystem/placement.ts';
import { MAX_FILE_BYTES, MAX_LINKS, MAX_PATH_BYTES } from '../../core/limits.ts';
import type {
  JournalBatch,
  JournaledFile,
  JournaledShard,
} from '../../core/protocol/journal-operations.ts';
import { MAX_BATCH_INLINE_BYTES } from '../../core/protocol/journal-operations.ts';
import { MAX_XATTR_BYTES } from '../../core/protocol/xattr-operations.ts';
import { hasNumber, journalEnded } from '../namespace/journal-row.ts';
import { emptyHeader } from '../namespace/records.ts';
import type { Change } from '../schema/transaction-values.ts';
import type { Entry, FileRecord, JournalRow, Place, ShardAddress } from '../schema/values.ts';
import type { Reservation } from './reservations.ts';
import type { Transaction } from './transaction.ts';

// The MDS tier's part in a batch of a mount's journal, as one transaction. The batch says only what
// is there now. What was there before is read from the rows, and link counts, shards' counts and
// directories' places follow from the difference. So no batch, whoever wrote it, can leave rows
// that disagree, or give a name to a file that its session neither made nor found in a shard that
// was delegated to it.

/** What happens to the one entry of a directory. */
export interface DirectoryMove {
  hadEntry: boolean;
  to: Place | undefined;
}

export interface AppliedBatch {
  /** Undefined if the batch has no part on an MDS. */
  volume: number | undefined;
  moves: Map<number, DirectoryMove>;
}

type EntryChange = Change & { kind: 'entry' };

export function checkBatch(holds: unknown, what: string): asserts holds {
  if (!holds) throw new DirPathError('EINVAL', `the batch does not apply: ${what}`);
}

const addressOf = ({ directory, shard, slot }: JournaledShard): ShardAddress => ({
  directory,
  shard,
  slot,
});

const areDistinct = (values: unknown[]): boolean => new Set(values).size === values.length;

/**
 * A batch reserves the journal's row wherever it has a shard or a file, so a slot applies batches
 * in order.
 */
function journalReservations({
  session,
  shards,
  files,
}: JournalBatch): Map<number, Reservation & { kind: 'journal' }> {
  const slots = [...shards.map(({ slot }) => slot), ...files.map(({ id }) => homeSlotOf(id))];
  const bySlot = new Map<number, Reservation & { kind: 'journal' }>();
  for (const slot of slots) bySlot.set(slot, { kind: 'journal', slot, session, uploads: [] });
  for (const { id, chunk } of files) if (chunk) bySlot.get(homeSlotOf(id))?.uploads.push(chunk.id);
  return bySlot;
}

function unlinksOf(shard: JournaledShard): (Reservation & { kind: 'unlinks' })[] {
  const names = shard.unlinked;
  return names.length > 0 ? [{ kind: 'unlinks', ...addressOf(shard), names }] : [];
}

/** The names of a new directory need no reservations: its header's keeps everyone out. */
function reservationsOf(shard: JournaledShard): Reservation[] {
  const at = addressOf(shard);
  const names = shard.fate === 'made' ? [] : shard.entries;
  return [
    { kind: 'shard', ...at },
    ...unlinksOf(shard),
    ...names.map(({ name }): Reservation => ({ kind: 'entry', ...at, name })),
  ];
}

function changeShard(
  transaction: Transaction,
  shard: JournaledShard,
): { entries: EntryChange[]; header: Change & { kind: 'shard' } } {
  const at = addressOf(shard);
  const { fate, atimeNs, mtimeNs, ctimeNs } = shard;
  const stored = transaction.read({ kind: 'shard', ...at });
  checkBatch(fate === 'made' ? !stored && at.shard === 0 : stored, 'a shard is not as it says');
  const names = [...shard.entries.map(({ name }) => name), ...shard.unlinked];
  checkBatch(areDistinct(names.map((name) => name.toString('latin1'))), 'a name is listed twice');
  const header = { ...(stored ?? emptyHeader(0n)), atimeNs, mtimeNs, ctimeNs };
  header.entries -= shard.unlinked.length;
  const entries = shard.entries.map(({ name, entry: after }): EntryChange => {
    const before = stored && transaction.entry({ ...at, name });
    header.entries += Number(after !== null) - Number(before !== null);
    header.subdirectories +=
      Number(after?.type === 'directory') - Number(before?.type === 'directory');
    return { kind: 'entry', ...at, name, before, after };
  });
  checkBatch(fate !== 'removed' || header.entries === 0, 'a removed directory is not empty');
  return { entries, header: { kind: 'shard', ...at, header: fate === 'removed' ? null : header } };
}

function directoryMoves(entries: EntryChange[]): Map<number, DirectoryMove> {
  const moves = new Map<number, DirectoryMove>();
  const moveOf = ({ id }: Entry): DirectoryMove => {
    const move = moves.get(id) ?? { hadEntry: false, to: undefined };
    moves.set(id, move);
    return move;
  };
  for (const { directory, name, before, after } of entries) {
    if (before?.type === 'directory') moveOf(before).hadEntry = true;
    if (after?.type !== 'directory') continue;
    checkBatch(!moveOf(after).to, 'a directory has two names');
    moveOf(after).to = { parent: directory, name };
  }
  return moves;
}

/** By file: how many names it gains. */
function linkChanges(entries: EntryChange[]): Map<number, number> {
  const gains = new Map<number, number>();
  const add = (entry: Entry | null, by: number): void => {
    if (entry && entry.type !== 'directory') gains.set(entry.id, (gains.get(entry.id) ?? 0) + by);
  };
  for (const { before, after } of entries) {
    add(before, -1);
    add(after, 1);
  }
  return gains;
}

function checkFile(file: JournaledFile, stored: FileRecord | null, nlink: number): void {
  const { type, data, chunk } = file;
  const hasContents = data !== undefined || chunk !== undefined;
  // The session has ended, another slot has cleaned up already, and someone has found the file
  // there.
  if ((stored?.ctimeNs ?? null) !== file.replaces) throw journalEnded();
  checkBatch(!stored || (stored.type === type && stored.nlink > 0), 'a file is not as it says');
  checkBatch(nlink >= 0 && nlink <= MAX_LINKS, 'a file has too many links');
  checkBatch(!(data && chunk), 'a file has two contents');
  if (chunk?.appendedAt === undefined) {
    checkBatch(!(hasContents && stored?.chunked), 'a file has chunks already');
  } else {
    const isAtEnd = stored?.chunked && stored.size === chunk.appendedAt;
    checkBatch(
      isAtEnd && stored.size + chunk.length <= MAX_FILE_BYTES,
      'a file does not end there',
    );
  }
  if (type === 'file') return;
  const isTarget = data && data.length > 0 && data.length <= MAX_PATH_BYTES && !data.includes(0);
  checkBatch(type === 'symlink' && !stored ? isTarget : !hasContents, 'only files have contents');
}

/**
 * The files that the journal made are stored as they come. Any other can only lose or move names.
 */
function changeFiles(
  transaction: Transaction,
  files: JournaledFile[],
  entries: EntryChange[],
  journals: Map<number, JournalRow>,
): Change[] {
  const gains = linkChanges(entries);
  transaction.need(...[...gains.keys()].map((file): Reservation => ({ kind: 'file', file })));
  const types = new Map<number, Entry['type']>();
  const changes: Change[] = [];
  let replacedBytes = 0;
  for (const state of files) {
    const { id } = state;
    const journal = journals.get(homeSlotOf(id)) as JournalRow;
    checkBatch(hasNumber(journal, numberInId(id)), `file ${id} is not the journal's own`);
    const stored = transaction.file(id);
    const nlink = (stored?.nlink ?? 0) + (gains.get(id) ?? 0);
    checkFile(state, stored, nlink);
    if (state.data || state.chunk) replacedBytes += stored?.inlineBytes ?? 0;
    if (state.xattrs && stored?.hasXattrs) replacedBytes += MAX_XATTR_BYTES;
    changes.push({ kind: 'file', file: id, state, nlink, volume: journal.volume });
    types.set(id, state.type);
  }
  // A slot that keeps history writes these too, and a decision must fit in one log entry.
  checkBatch(replacedBytes <= MAX_BATCH_INLINE_BYTES, 'it replaces too many bytes');
  for (const [file, by] of gains) {
    if (types.has(file)) continue;
    checkBatch(by <= 0, `file ${file} is not the journal's own`);
    changes.push({ kind: 'links', file, by });
  }
  for (const { before } of entries)
    if (before && before.type !== 'directory' && !types.has(before.id))
      types.set(before.id, before.type);
  for (const { after } of entries)
    if (after && after.type !== 'directory')
      checkBatch(types.get(after.id) === after.type, 'an entry has the wrong type');
  return changes;
}

/** New directories are delegated from their birth, and the files' bytes use up reserved room. */
function changeJournal(
  { session, shards, files }: JournalBatch,
  slot: number,
  { bytes }: JournalRow,
): Change {
  const having = (fate: JournaledShard['fate']): number[] =>
    shards
      .filter((shard) => shard.slot === slot && shard.fate === fate)
      .map(({ directory }) => directory);
  let spentBytes = 0;
  for (const { id, data, chunk } of files)
    if (homeSlotOf(id) === slot) spentBytes += chunk?.length ?? data?.length ?? 0;
  checkBatch(spentBytes <= bytes, 'it has more bytes than were reserved');
  return {
    kind: 'journal',
    slot,
    session,
    spentBytes,
    made: having('made'),
    removed: having('removed'),
  };
}

/** The transaction must have been begun for the batch's session. */
export function applyJournalBatch(transaction: Transaction, batch: JournalBatch): AppliedBatch {
  const { shards, files } = batch;
  checkBatch(
    areDistinct(shards.map(({ directory, slot }) => `${directory} ${slot}`)) &&
      areDistinct(files.map(({ id }) => id)) &&
      areDistinct(files.flatMap(({ chunk }) => chunk?.id ?? [])),
    'a shard, file or chunk is listed twice',
  );
  const wanted = journalReservations(batch);
  transaction.need(
    ...wanted.values(),
    ...shards.flatMap(reservationsOf),
    ...files.map(({ id }): Reservation => ({ kind: 'file', file: id })),
  );
  const journals = new Map([...wanted].map(([slot, row]) => [slot, transaction.read(row)]));
  const volumes = new Set([...journals.values()].map(({ volume }) => volume));
  checkBatch(volumes.size <= 1, 'it spans volumes');

  // All is read before anything changes, since the coordinator's own rows change at once.
  const ofShards = shards.map((shard) => changeShard(transaction, shard));
  const entries = ofShards.flatMap((shard) => shard.entries);
  // A change to an entry also changes its header if that is there, which is wasted on one that goes.
  const headers = ofShards.map(({ header }) => header);
  const changes = [
    ...headers.filter(({ header }) => !header),
    ...entries,
    ...headers.filter(({ header }) => header),
    ...changeFiles(transaction, files, entries, journals),
    // After those, since a file's new state sets its link count, and these subtract from it.
    ...shards.flatMap(unlinksOf).map((names) => ({ ...names, files: transaction.read(names) })),
    ...[...journals].map(([slot, journal]) => changeJournal(batch, slot, journal)),
  ];
  for (const change of changes) transaction.change(change);
  return { volume: [...volumes][0], moves: directoryMoves(entries) };
}
