import { DirPathError } from '../../core/errors.ts';
import type { LockOutcome } from '../../core/protocol/session-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { LOCK_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';
import type { HeldLock } from '../schema/values.ts';

const MAX_LOCKS_PER_FILE = 4096;

const sameOwner = (a: HeldLock, b: HeldLock): boolean =>
  a.session === b.session && a.owner === b.owner && a.family === b.family;

function conflicts(held: HeldLock, wanted: HeldLock): boolean {
  const overlap =
    held.family === wanted.family && held.start < wanted.end && wanted.start < held.end;
  return (
    overlap &&
    wanted.type !== 'unlock' &&
    !sameOwner(held, wanted) &&
    (held.type === 'write' || wanted.type === 'write')
  );
}

/** The owner's locks give way in the range, and those of the same type that touch it join it. */
export function withLock(locks: HeldLock[], wanted: HeldLock): HeldLock[] {
  const joined = { ...wanted };
  const kept = locks.flatMap((held): HeldLock[] => {
    if (!sameOwner(held, wanted) || held.end < wanted.start || wanted.end < held.start)
      return [held];
    if (held.type !== wanted.type) {
      const rests = [
        { ...held, end: Math.min(held.end, wanted.start) },
        { ...held, start: Math.max(held.start, wanted.end) },
      ];
      return rests.filter(({ start, end }) => start < end);
    }
    joined.start = Math.min(joined.start, held.start);
    joined.end = Math.max(joined.end, held.end);
    return [];
  });
  return wanted.type === 'unlock' ? kept : [...kept, joined];
}

const locksOn = (batch: WriteBatch, file: number): HeldLock[] => batch.get(LOCK_ROW, file) ?? [];

function store(batch: WriteBatch, file: number, session: string, locks: HeldLock[]): boolean {
  if (locks.length > MAX_LOCKS_PER_FILE)
    throw new DirPathError('ENOLCK', `a file has at most ${MAX_LOCKS_PER_FILE} locks`);
  if (locks.length > 0) batch.put(LOCK_ROW, file, locks);
  else batch.delete(LOCK_ROW.key(file));
  const holdsAny = locks.some((lock) => lock.session === session);
  if (holdsAny) batch.put(SESSION_RESOURCE_ROW, session, 'lock', file, null);
  else batch.delete(SESSION_RESOURCE_ROW.key(session, 'lock', file));
  return holdsAny;
}

/** Refuses a request that rests on locks which the end of their session has taken away. */
export function checkLocked(batch: WriteBatch, file: number, lockedBy: string | undefined): void {
  if (lockedBy && batch.get(SESSION_RESOURCE_ROW, lockedBy, 'lock', file) === undefined)
    throw new DirPathError('ENOLCK', 'the session has no lock on the file');
}

export function findConflict(batch: WriteBatch, file: number, wanted: HeldLock): LockOutcome {
  const locks = locksOn(batch, file);
  const holdsAny = locks.some(({ session }) => session === wanted.session);
  const held = locks.find((lock) => conflicts(lock, wanted));
  if (!held) return { conflict: null, holdsAny };
  const { type, start, end } = held;
  return {
    conflict: { type, start, end, pid: held.session === wanted.session ? held.pid : 0 },
    holdsAny,
  };
}

export function applyLock(batch: WriteBatch, file: number, wanted: HeldLock): LockOutcome {
  const outcome = findConflict(batch, file, wanted);
  if (outcome.conflict) return outcome;
  return {
    conflict: null,
    holdsAny: store(batch, file, wanted.session, withLock(locksOn(batch, file), wanted)),
  };
}

export function dropLocks(batch: WriteBatch, file: number, session: string): void {
  store(
    batch,
    file,
    session,
    locksOn(batch, file).filter((lock) => lock.session !== session),
  );
}
