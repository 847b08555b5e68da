import { z } from 'zod';
import { homeSlotOf } from '../filesystem/placement.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// A session owns a client's locks, open files and uncommitted chunks. The index alone says whether
// it lives.

export const SESSION_LEASE_MS = 10_000;
export const MAX_LOCK_OFFSET = Number.MAX_SAFE_INTEGER;

const index = { tier: 'index', slot: () => 0 } as const;
const atHome = {
  tier: 'mds',
  slot: (args: { file: value.Granted }) => homeSlotOf(args.file.id),
} as const;
const { session } = value;

export const openSession = returning<null>()({
  ...index,
  name: 'openSession',
  kind: 'claim',
  args: z.object({ session }),
});
export const closeSession = returning<null>()({
  ...index,
  name: 'closeSession',
  kind: 'claim',
  args: z.object({ session }),
});

/** False if it has expired. */
export const renewSession = returning<boolean>()({
  ...index,
  name: 'renewSession',
  kind: 'read',
  args: z.object({ session }),
});

/** Those of the sessions that no longer exist. */
export const endedSessions = returning<string[]>()({
  ...index,
  name: 'endedSessions',
  kind: 'peer',
  args: z.object({ sessions: z.array(session) }),
});

/**
 * A file outlives its last name by a session's lease. A client that keeps a file open for more than
 * a few seconds says so here, and the file then lasts until it is closed. So short opens cost no
 * write.
 */
export const keepOpen = returning<null>()({
  ...atHome,
  name: 'keepOpen',
  kind: 'claim',
  args: z.object({ file: value.granted, session, open: z.boolean() }),
});

const lockSchema = z
  .object({
    /** Locks of one owner in one session never conflict, and replace each other. */
    owner: z.string().max(32),
    /** The two families ignore each other, as on Linux. */
    family: z.enum(['flock', 'posix']),
    type: z.enum(['read', 'write', 'unlock']),
    start: value.id,
    /** Exclusive. */
    end: z.int().min(1).max(MAX_LOCK_OFFSET),
    pid: z.uint32(),
  })
  .refine(({ start, end }) => start < end, 'a lock ends after its start');

export type Lock = z.infer<typeof lockSchema>;

export interface LockOutcome {
  /**
   * The lock in the way. Nothing was changed if there is one. Its pid is 0 if it belongs to another
   * session.
   */
  conflict: Pick<Lock, 'type' | 'start' | 'end' | 'pid'> | null;
  /** The session now has some lock on the file. */
  holdsAny: boolean;
}

/**
 * With `lockedBy` it is refused unless that session still has a lock on the file, so a loss cannot
 * go unnoticed.
 */
const lockArgs = z.object({
  file: value.granted,
  session,
  lock: lockSchema,
  lockedBy: session.optional(),
});
export const setLock = returning<LockOutcome>()({
  ...atHome,
  name: 'setLock',
  kind: 'claim',
  args: lockArgs,
});
export const testLock = returning<LockOutcome>()({
  ...atHome,
  name: 'testLock',
  kind: 'read',
  args: lockArgs,
});
