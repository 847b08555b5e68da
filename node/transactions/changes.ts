import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { endDelegation, putDelegation } from '../namespace/delegation.ts';
import { putJournaledFile } from '../namespace/journaled-file.ts';
import {
  charge,
  emptyHeader,
  getFile,
  getHeader,
  putFile,
  putHeader,
  putInTrash,
  takeOutOfTrash,
} from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { entryPrefix, entryRange } from '../schema/key-parts.ts';
import { ENTRY_ROW, FILE_ROW, HEADER_ROW, JOURNAL_ROW } from '../schema/rows.ts';
import type { Change } from '../schema/transaction-values.ts';
import type { Header } from '../schema/values.ts';

export function slotOf(part: { slot: number } | { file: number }): number {
  return 'file' in part ? homeSlotOf(part.file) : part.slot;
}

/**
 * A decision gives the same time whenever it is applied. One that is late, or from a slow clock,
 * sets none back.
 */
function timeOf(batch: WriteBatch, decidedNs: bigint | undefined, earliestNs: bigint): bigint {
  if (decidedNs === undefined) return batch.nowNs;
  return decidedNs >= earliestNs ? decidedNs : earliestNs + 1n;
}

function changeEntry(
  batch: WriteBatch,
  { directory, shard, name, before, after }: Change & { kind: 'entry' },
  decidedNs: bigint | undefined,
): void {
  if (after) batch.put(ENTRY_ROW, directory, name, after);
  else batch.delete(ENTRY_ROW.key(directory, name));
  const added = Number(after !== null) - Number(before !== null);
  batch.count(added, 0);
  const header = getHeader(batch, directory, shard);
  if (!header) return;
  const timeNs = timeOf(batch, decidedNs, header.ctimeNs);
  const addedDirectories =
    Number(after?.type === 'directory') - Number(before?.type === 'directory');
  const changed = (old: Header): Header => ({
    ...old,
    entries: old.entries + added,
    subdirectories: old.subdirectories + addedDirectories,
    mtimeNs: timeNs,
    ctimeNs: timeNs,
  });
  putHeader(batch, directory, shard, changed(header));
  // Only the root's header can have been absent.
  batch.recorder?.amendLater(batch, HEADER_ROW.key(directory, shard), (version) =>
    HEADER_ROW.encode(changed(version ? HEADER_ROW.decode(version) : emptyHeader(0n))),
  );
}

function changeLinks(
  batch: WriteBatch,
  id: number,
  by: number,
  decidedNs: bigint | undefined,
): void {
  const file = getFile(batch, id);
  if (!file) return;
  // Never the time that it has, since fsck tells by that whether its names have changed.
  const timeNs = timeOf(batch, decidedNs, file.ctimeNs + 1n);
  if (file.awaitsName) takeOutOfTrash(batch, id);
  file.awaitsName = undefined;
  file.nlink = Math.max(0, file.nlink + by);
  if (file.nlink === 0) {
    // At once, so that deleting makes room under a quota. It is charged again if it turns out to be
    // open.
    charge(batch, file, 0);
    putInTrash(batch, id);
  }
  file.ctimeNs = timeNs;
  if (by > 0) putFile(batch, id, file);
  else batch.put(FILE_ROW, id, file);
  const { nlink, ctimeNs, awaitsName } = file;
  // The first release compacts a file even while it is reserved.
  batch.recorder?.amendLater(
    batch,
    FILE_ROW.key(id),
    (version) =>
      version && FILE_ROW.encode({ ...FILE_ROW.decode(version), nlink, ctimeNs, awaitsName }),
  );
}

/** The shard's header is set by a change of its own. */
function unlinkAll(
  batch: WriteBatch,
  { directory, names, files }: Change & { kind: 'unlinks' },
  decidedNs: bigint | undefined,
): void {
  for (const name of names) batch.delete(ENTRY_ROW.key(directory, name));
  batch.count(-names.length, 0);
  for (const file of files) changeLinks(batch, file, -1, decidedNs);
}

function changeShard(
  batch: WriteBatch,
  { directory, shard, header, arriving = [], leaving }: Change & { kind: 'shard' },
): void {
  if (header) putHeader(batch, directory, shard, header);
  else batch.delete(HEADER_ROW.key(directory, shard));
  for (const [key, value] of arriving)
    batch.putBytes(entryPrefix(directory) + key.toString('latin1'), value);
  batch.count(arriving.length, 0);
  for (const [key] of leaving ? batch.range(...entryRange(directory, ...leaving)) : []) {
    batch.delete(key);
    batch.count(-1, 0);
  }
}

function changeJournal(
  batch: WriteBatch,
  { session, made, removed, spentBytes }: Change & { kind: 'journal' },
): void {
  const journal = batch.get(JOURNAL_ROW, session);
  // Only an accepted loss or a repair can have taken the row since it was reserved.
  if (!journal) return;
  batch.put(JOURNAL_ROW, session, { ...journal, bytes: journal.bytes - spentBytes });
  for (const directory of made) putDelegation(batch, { directory, shard: 0 }, session);
  for (const directory of removed) endDelegation(batch, directory, session);
}

export function applyChange(batch: WriteBatch, change: Change, decidedNs?: bigint): void {
  if (change.kind === 'entry') changeEntry(batch, change, decidedNs);
  else if (change.kind === 'links') changeLinks(batch, change.file, change.by, decidedNs);
  else if (change.kind === 'unlinks') unlinkAll(batch, change, decidedNs);
  else if (change.kind === 'shard') changeShard(batch, change);
  else if (change.kind === 'file') putJournaledFile(batch, change);
  else changeJournal(batch, change);
}
