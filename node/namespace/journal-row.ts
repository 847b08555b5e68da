import { DirPathError } from '../../core/errors.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { JOURNAL_ROW, RESERVATION_ROW } from '../schema/rows.ts';
import type { JournalRow } from '../schema/values.ts';
import { takeNumbers } from './counter.ts';

// What a slot has set aside for a mount's journal. The index and the MDS keep it alike.

const MAX_RANGES = 1024;
/** The file of a journal's upload, until a batch gives it to one. No file has this id. */
export const NO_FILE = 0;

export const journalEnded = (): DirPathError =>
  new DirPathError('ENOLCK', 'the directories were taken back, since the session had ended');

export function requireJournal(batch: WriteBatch, session: string): JournalRow {
  const journal = batch.get(JOURNAL_ROW, session);
  if (!journal) throw journalEnded();
  return journal;
}

/** A batch of it is prepared here, and may yet commit. So nothing of the session may be undone. */
export function isJournalReserved(batch: WriteBatch, session: string): boolean {
  return batch.peek(RESERVATION_ROW, JOURNAL_ROW.key(session)) !== undefined;
}

/** Returns the first of them. The caller stores `journal` afterwards. */
export function reserveNumbers(batch: WriteBatch, journal: JournalRow, count: number): number {
  if (journal.numbers.length === MAX_RANGES)
    throw new DirPathError(
      'ENOSPC',
      `a journal reserves ids at most ${MAX_RANGES} times in a slot`,
    );
  const first = takeNumbers(batch, count);
  journal.numbers.push([first, first + count]);
  return first;
}

export function hasNumber({ numbers }: JournalRow, number: number): boolean {
  return numbers.some(([first, end]) => first <= number && number < end);
}
