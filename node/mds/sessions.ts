import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';
import {
  endedSessions,
  keepOpen,
  setLock,
  testLock,
} from '../../core/protocol/session-operations.ts';
import type { Router } from '../../core/routing/router.ts';
import { delegationTopic, endDelegation } from '../namespace/delegation.ts';
import { isJournalReserved } from '../namespace/journal-row.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { resourceInKey } from '../schema/key-parts.ts';
import { prefixRange } from '../schema/keys.ts';
import { JOURNAL_ROW, SESSION_RESOURCE_ROW } from '../schema/rows.ts';
import { type Route, route } from '../service/service.ts';
import { readFile } from '../transactions/reservations.ts';
import { abandonUpload } from './chunks/uploads.ts';
import { applyLock, checkLocked, dropLocks, findConflict } from './locks.ts';
import { markClosed, markOpen } from './open-files.ts';
import type { MdsParts } from './parts.ts';

const BATCH = 256;
const PARALLEL_CLEANUPS = 16;

function* sessionsIn(batch: WriteBatch): Generator<string> {
  const [first, end] = SESSION_RESOURCE_ROW.range;
  for (let [row] = batch.range(first, end); row; ) {
    const [key] = row;
    const { session } = resourceInKey(key);
    yield session;
    const [, afterSession] = prefixRange(SESSION_RESOURCE_ROW.tag + session);
    [row] = batch.range(afterSession, end);
  }
}

/** True if more is left. */
export function cleanUp(batch: WriteBatch, session: string): boolean {
  if (isJournalReserved(batch, session)) return true;
  // First, so that no batch commits while the rest is half gone.
  if (batch.peek(JOURNAL_ROW, session)) {
    batch.delete(JOURNAL_ROW.key(session));
    batch.delete(SESSION_RESOURCE_ROW.key(session, 'journal', 0));
  }
  const resources = batch.first(SESSION_RESOURCE_ROW, BATCH, session);
  for (const { key } of resources) {
    const { kind, id } = resourceInKey(key);
    if (kind === 'upload') abandonUpload(batch, id);
    else if (kind === 'open') markClosed(batch, id, session);
    else if (kind === 'lock') dropLocks(batch, id, session);
    else if (kind === 'delegation') {
      batch.touch(delegationTopic(id));
      endDelegation(batch, id, session);
    }
    batch.delete(key);
  }
  return resources.length === BATCH;
}

/**
 * Asks the index about the sessions that hold something here, and cleans up after those that have
 * ended.
 */
export class SessionWatch {
  readonly #router: Router;
  readonly #slotsBySession = new Map<string, Set<Primary>>();
  readonly #searched = new WeakMap<Primary, number>();

  constructor(router: Router) {
    this.#router = router;
  }

  watch(session: string, primary: Primary): void {
    this.#slotsBySession.set(
      session,
      (this.#slotsBySession.get(session) ?? new Set()).add(primary),
    );
  }

  /** Finds what earlier terms, or fsck, left. */
  async search(primary: Primary): Promise<void> {
    const { repairs } = primary;
    if (this.#searched.get(primary) === repairs) return;
    for (const session of await primary.run((batch) => [...sessionsIn(batch)]))
      this.watch(session, primary);
    this.#searched.set(primary, repairs);
  }

  async patrol(): Promise<void> {
    for (const [session, primaries] of this.#slotsBySession) {
      for (const primary of primaries) if (!primary.serving) primaries.delete(primary);
      if (primaries.size === 0) this.#slotsBySession.delete(session);
    }
    if (this.#slotsBySession.size === 0) return;
    const ended = await this.#router.call(endedSessions, {
      sessions: [...this.#slotsBySession.keys()],
    });
    const chores = ended.flatMap((session) =>
      [...(this.#slotsBySession.get(session) ?? [])].map((primary) => ({ session, primary })),
    );
    await forEachParallel(chores, PARALLEL_CLEANUPS, async ({ session, primary }) => {
      // Forgotten first, so that a late request of the session is watched anew. One slot's trouble
      // stops no other.
      this.#slotsBySession.get(session)?.delete(primary);
      if (await primary.run((batch) => cleanUp(batch, session)).catch(() => true))
        this.watch(session, primary);
    });
  }
}

/** Open files and locks. */
export function sessionRoutes({ grants, participant, sessions }: MdsParts): Route[] {
  return [
    route(keepOpen, (call, { file, session, open }) =>
      participant.run(call, (batch) => {
        const { id } = grants.file(call.claims, file);
        if (!open) markClosed(batch, id, session);
        else if (readFile(batch, id)) markOpen(batch, id, session);
        else throw new DirPathError('ESTALE');
        sessions.watch(session, call.primary);
        return null;
      }),
    ),

    route(setLock, (call, { file, session, lock, lockedBy }) =>
      call.run((batch) => {
        const { id, access } = grants.file(call.claims, file);
        const needed =
          lock.family === 'flock' ? READ | WRITE : lock.type === 'write' ? WRITE : READ;
        if (lock.type !== 'unlock' && !(access & needed)) throw new DirPathError('EBADF');
        checkLocked(batch, id, lockedBy);
        sessions.watch(session, call.primary);
        return applyLock(batch, id, { ...lock, session });
      }),
    ),

    route(testLock, (call, { file, session, lock }) =>
      call.run((batch) =>
        findConflict(batch, grants.file(call.claims, file).id, { ...lock, session }),
      ),
    ),
  ];
}
