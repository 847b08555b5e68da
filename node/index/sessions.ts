import type { Clock } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import * as operations from '../../core/protocol/session-operations.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { SESSION_ROW } from '../schema/rows.ts';
import { type Route, route } from '../service/service.ts';
import { endJournal } from './delegated-rows.ts';

const MAX_SESSIONS = 65_536;
/**
 * Time in which this server did not run or serve, beyond this much, is not held against a session.
 */
const MAX_COUNTED_GAP_MS = 1000;

/** Beyond this many changed rows, further sessions are ended in the next step. */
const MAX_WRITES = 65_536;

const lives = (batch: WriteBatch, session: string): boolean =>
  batch.get(SESSION_ROW, session) !== undefined;

/** False if its journal takes another step. The session lasts until then, and expires again. */
function end(batch: WriteBatch, session: string): boolean {
  if (batch.writes > MAX_WRITES || !endJournal(batch, session)) return false;
  batch.delete(SESSION_ROW.key(session));
  return true;
}

/**
 * Which sessions live. That is stored; renewals are not. A new primary starts every lease afresh,
 * so a session survives a failover of any length.
 */
export class SessionRegistry {
  readonly #clock: Clock;
  /** For how long each has been silent, under this primary. */
  #silence = new Map<string, number>();
  #primary: Primary | undefined;
  #checkedAt = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  open(batch: WriteBatch, session: string): void {
    if (this.#silence.size >= MAX_SESSIONS)
      throw new DirPathError('EUSERS', `a cluster has at most ${MAX_SESSIONS} sessions`);
    batch.put(SESSION_ROW, session, null);
    this.#silence.set(session, 0);
  }

  /** False if it has ended. */
  renew(batch: WriteBatch, session: string): boolean {
    if (!lives(batch, session)) return false;
    this.#silence.set(session, 0);
    return true;
  }

  get routes(): Route[] {
    return [
      route(operations.openSession, (call, { session }) =>
        call.run((batch) => {
          this.open(batch, session);
          return null;
        }),
      ),
      route(operations.renewSession, (call, { session }) =>
        call.run((batch) => this.renew(batch, session)),
      ),
      route(operations.closeSession, (call, { session }) =>
        call.run((batch) => {
          end(batch, session);
          return null;
        }),
      ),
      route(operations.endedSessions, (call, { sessions }) =>
        call.run((batch) => sessions.filter((session) => !lives(batch, session))),
      ),
    ];
  }

  async expire(primary: Primary): Promise<void> {
    const expired = await primary.run((batch) => {
      const now = this.#clock.monotonicMs();
      if (primary !== this.#primary) {
        this.#silence = new Map(
          batch.first(SESSION_ROW, 2 * MAX_SESSIONS).map(({ key }) => [key.slice(1), 0]),
        );
        this.#primary = primary;
        this.#checkedAt = now;
      }
      const gapMs = Math.min(MAX_COUNTED_GAP_MS, now - this.#checkedAt);
      this.#checkedAt = now;
      const silent: string[] = [];
      for (const [session, silentMs] of this.#silence) {
        // Judged before this gap is added, since a renewal may have come at its very end.
        if (silentMs >= operations.SESSION_LEASE_MS) silent.push(session);
        else this.#silence.set(session, silentMs + gapMs);
      }
      return silent.filter((session) => end(batch, session));
    });
    for (const session of expired) this.#silence.delete(session);
  }
}
