import { forEachParallel } from '../../core/concurrency.ts';
import { type Cancel, type Environment, every, within } from '../../core/environment.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import * as operations from '../../core/protocol/session-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { SpareChunks } from './spare-chunks.ts';

const RENEW_MS = operations.SESSION_LEASE_MS / 5;
const ASSURED_MS = 1.5 * RENEW_MS;
const PARALLEL_CLAIMS = 32;
const MAX_CLOSE_MS = 1000;

export type Call = <Args, Result>(
  operation: Operation<Args, Result>,
  args: Args,
) => Promise<Result>;

interface OpenFile {
  file: Granted;
  handles: number;
  /**
   * On the monotonic clock. The servers are told of the file only once it has been open for
   * `RENEW_MS`. That takes a write, and a file outlives its last name for longer than that anyway.
   */
  openedAt: number;
  /** The session in which we asked the servers to keep it open, even if no answer came. */
  claimedBy: string | undefined;
  confirmed: boolean;
}

/**
 * What the servers keep for one client. It is opened when first needed, and replaced if it expires.
 */
export class Session {
  readonly spareChunks: SpareChunks;
  readonly #environment: Environment;
  readonly #call: Call;
  readonly #open = new Map<number, OpenFile>();
  /**
   * By file: who may have locks, and in which session. An expired one stays, so that writes under
   * them fail.
   */
  readonly #locked = new Map<number, { session: string; owners: Set<string> }>();
  /** The slots whose open files are being reported to the servers. */
  readonly #claiming = new Set<number>();
  #current: Promise<string> | undefined;
  #assured = { session: '', until: 0 };
  #stopTimer: Cancel | undefined;
  #renewing = false;
  #closed = false;

  constructor(environment: Environment, call: Call) {
    this.#environment = environment;
    this.#call = call;
    this.spareChunks = new SpareChunks(environment.clock);
  }

  id(): Promise<string> {
    this.#startTimer();
    if (!this.#current) {
      const session = this.#environment.randomBytes(12).toString('base64url');
      const opening = this.#call(operations.openSession, { session }).then(() => session);
      this.#current = opening;
      opening.catch(() => this.#forget(opening));
    }
    return this.#current;
  }

  /** Renews it now. False if it had expired; the next `id` then opens another. */
  async renew(): Promise<boolean> {
    const current = this.#current;
    const session = await current;
    const until = this.#environment.clock.monotonicMs() + ASSURED_MS;
    const lives = session !== undefined && (await this.#call(operations.renewSession, { session }));
    if (lives) this.#assured = { session, until };
    else this.#forget(current);
    return lives;
  }

  /** True if it was renewed so recently that it will last for some seconds, whatever happens. */
  isAssured(session: string): boolean {
    return (
      this.#assured.session === session &&
      this.#assured.until > this.#environment.clock.monotonicMs()
    );
  }

  /** Its id, once it is assured. Undefined if it had expired. */
  async assured(): Promise<string | undefined> {
    const session = await this.id();
    if (!this.isAssured(session)) await this.renew();
    return this.isAssured(session) ? session : undefined;
  }

  /** The file stays usable, with or without a name, until the returned function is called. */
  keepOpen({ id, grant }: Granted): () => void {
    this.#startTimer();
    const open = this.#open.get(id) ?? {
      file: { id, grant },
      handles: 0,
      openedAt: this.#environment.clock.monotonicMs(),
      claimedBy: undefined,
      confirmed: false,
    };
    this.#open.set(id, open);
    open.handles++;
    return () => {
      if (--open.handles === 0 && !open.claimedBy) this.#open.delete(id);
    };
  }

  /**
   * Takes, changes or releases a lock, or returns the one in its way. It never waits for another's.
   * Locks that were lost with their session count as held until each owner has unlocked the whole
   * file. One call per file at a time.
   */
  async lock(file: Granted, lock: operations.Lock): Promise<operations.LockOutcome['conflict']> {
    const locked = this.#locked.get(file.id) ?? {
      session: await this.id(),
      owners: new Set<string>(),
    };
    const { session, owners } = locked;
    const owner = `${lock.family} ${lock.owner}`;
    try {
      const { conflict, holdsAny } = await this.fenced(file.id, (lockedBy) =>
        this.#call(operations.setLock, { file, session, lock, lockedBy }),
      );
      if (lock.type !== 'unlock' && !conflict) owners.add(owner);
      if (!holdsAny) owners.clear();
      return conflict;
    } catch (error) {
      if (hasCode(error, 'ETIMEDOUT') && lock.type !== 'unlock') owners.add(owner);
      if (hasCode(error, 'EIO') && lock.type === 'unlock') return null;
      throw error;
    } finally {
      if (lock.type === 'unlock' && lock.start === 0 && lock.end === operations.MAX_LOCK_OFFSET)
        owners.delete(owner);
      if (owners.size > 0) this.#locked.set(file.id, locked);
      else this.#locked.delete(file.id);
    }
  }

  async testLock(
    file: Granted,
    lock: operations.Lock,
  ): Promise<operations.LockOutcome['conflict']> {
    return (await this.#call(operations.testLock, { file, session: await this.id(), lock }))
      .conflict;
  }

  hasLocks(file: number): boolean {
    return this.#locked.has(file);
  }

  /**
   * Runs a write so that it fails if this client believes in a lock on the file that the servers
   * have taken away.
   */
  async fenced<T>(file: number, write: (lockedBy: string | undefined) => Promise<T>): Promise<T> {
    const lockedBy = this.#locked.get(file)?.session;
    try {
      return await write(lockedBy);
    } catch (error) {
      if (!lockedBy || !hasCode(error, 'ENOLCK')) throw error;
      // In a session that lives, the lock can only have been released from here meanwhile.
      if (await this.#call(operations.renewSession, { session: lockedBy })) return write(undefined);
      await this.renew();
      throw lockLost();
    }
  }

  /** Frees its locks and files now rather than when its lease ends, if the index can be reached. */
  async end(): Promise<void> {
    const current = this.#current;
    this.stop();
    if (!current) return;
    const closing = current.then((session) => this.#call(operations.closeSession, { session }));
    await within(this.#environment.clock, MAX_CLOSE_MS, closing).catch(() => {});
  }

  stop(): void {
    this.#closed = true;
    this.#stopTimer?.();
  }

  #forget(expired: Promise<string> | undefined): void {
    if (this.#current === expired) this.#current = undefined;
  }

  #startTimer(): void {
    if (this.#closed) return;
    this.#stopTimer ??= every(this.#environment.clock, RENEW_MS, () => {
      void this.#renewOnce();
      this.#syncOpenFiles();
    });
  }

  async #renewOnce(): Promise<void> {
    if (this.#renewing) return;
    this.#renewing = true;
    await this.renew().catch(() => {});
    this.#renewing = false;
  }

  /**
   * Tells the servers which files are open (a claim) and which no longer are (a release). Each slot
   * has one batch under way at a time, so that a file's claim and its release cannot cross, and a
   * slot that is out of reach delays no other. A call that fails is made again with the next batch.
   */
  #syncOpenFiles(): void {
    const batches = new Map<number, OpenFile[]>();
    for (const [id, open] of this.#open) {
      const slot = homeSlotOf(id);
      if (this.#claiming.has(slot)) continue;
      const files = batches.get(slot) ?? [];
      batches.set(slot, files);
      files.push(open);
    }
    for (const [slot, files] of batches) {
      this.#claiming.add(slot);
      const batch = forEachParallel(files, PARALLEL_CLAIMS, (open) =>
        this.#sync(open).catch(() => {}),
      );
      void batch.then(() => this.#claiming.delete(slot));
    }
  }

  async #sync(open: OpenFile): Promise<void> {
    const { file, claimedBy } = open;
    if (open.handles === 0) {
      open.confirmed = false;
      if (claimedBy)
        await this.#call(operations.keepOpen, { file, session: claimedBy, open: false });
      open.claimedBy = undefined;
      if (open.handles === 0 && this.#open.get(file.id) === open) this.#open.delete(file.id);
    } else if (this.#environment.clock.monotonicMs() - open.openedAt >= RENEW_MS) {
      const session = await this.id();
      if (open.handles === 0 || (open.confirmed && claimedBy === session)) return;
      open.claimedBy = session;
      open.confirmed = false;
      await this.#call(operations.keepOpen, { file, session, open: true });
      open.confirmed = true;
    }
  }
}

function lockLost(): DirPathError {
  return new DirPathError(
    'EIO',
    'the locks on the file were lost when the session expired; unlock or close it',
  );
}
