import { Limiter } from '../../../core/concurrency.ts';
import {
  type Lock,
  type LockOutcome,
  MAX_LOCK_OFFSET,
} from '../../../core/protocol/session-operations.ts';
import type { Session } from '../../cluster/session.ts';
import type { Handle } from './file-inode.ts';

const MAX_WAITING = 65_536;

type Owner = Pick<Lock, 'family' | 'owner'>;

const keyOf = ({ family, owner }: Owner): string => `${family} ${owner}`;

/**
 * This mount's locks on one file. Changes go one at a time, so a release never overtakes what it
 * releases.
 */
export class FileLocks {
  readonly #session: Session;
  readonly #flush: () => Promise<void>;
  readonly #turns = new Limiter(1, MAX_WAITING);
  /** Whoever may hold a lock, and the handle that it last used. */
  readonly #owners = new Map<string, Owner & { handle: Handle }>();

  constructor(session: Session, flush: () => Promise<void>) {
    this.#session = session;
    this.#flush = flush;
  }

  /** What was written under a lock is stored before the lock changes. */
  set(handle: Handle, lock: Lock): Promise<LockOutcome['conflict']> {
    const key = keyOf(lock);
    const releasesAll = lock.type === 'unlock' && lock.start === 0 && lock.end === MAX_LOCK_OFFSET;
    if (releasesAll) this.#owners.delete(key);
    else if (lock.type !== 'unlock')
      this.#owners.set(key, { family: lock.family, owner: lock.owner, handle });
    return this.#turns.run(async () => {
      await this.#flush();
      return this.#session.lock(handle.file, lock);
    });
  }

  test(handle: Handle, lock: Lock): Promise<LockOutcome['conflict']> {
    return this.#turns.run(() => this.#session.testLock(handle.file, lock));
  }

  async releaseOwner(handle: Handle, { family, owner }: Owner): Promise<void> {
    if (!this.#owners.has(keyOf({ family, owner }))) return;
    await this.set(handle, {
      family,
      owner,
      type: 'unlock',
      start: 0,
      end: MAX_LOCK_OFFSET,
      pid: 0,
    });
  }

  /** A process's locks went with its `close`. Those that are left belong to the handle itself. */
  async releaseHandle(handle: Handle): Promise<void> {
    const owners = [...this.#owners.values()].filter((owner) => owner.handle === handle);
    await Promise.all(owners.map((owner) => this.releaseOwner(handle, owner)));
  }
}
