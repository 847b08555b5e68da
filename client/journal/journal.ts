import { type Deferred, deferred } from '../../core/concurrency.ts';
import type { Cancel, Clock } from '../../core/environment.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { Batch, type SealedBatch } from './batch.ts';

// The order of a mount's changes. docs/journal.md has the whole protocol.
//
// Changes are noted in the *open* batch. It is *sealed* when it is full, or when it is due and
// nothing is ahead of it. Sealed batches wait in a queue, and the first is being committed.
//
// Invariants:
//
//   - A batch is sealed between two changes, never inside one, so it ends at a state that the
//     mount's programs saw. That is why a change asks for its batch once, and is synchronous.
//   - A batch is committed only after the one before it has been, and each is one transaction.
//   - After a batch has failed, no later one is sent, and whatever waited for it fails.
//
// So whenever the mount dies, the servers have its changes up to the end of some batch, and none
// after that.

/** A change is sent within this time, or as soon as the batch before it has been stored. */
export const SEND_MS = 45;
/** With this many sealed, further changes wait. */
export const MAX_SEALED = 3;

export interface JournalStore {
  isInUse(file: number): boolean;
  /** Begins what need not wait for earlier batches. The function that it returns commits. */
  prepare(batch: SealedBatch): () => Promise<void>;
  stored(batch: SealedBatch): void;
  lost(batches: SealedBatch[], error: unknown): void;
}

interface Queued {
  batch: SealedBatch;
  commit(): Promise<void>;
  settled: Deferred<void>;
}

export class Journal {
  /** Set once a batch has failed. */
  loss: DirPathError | undefined;
  readonly #clock: Clock;
  readonly #store: JournalStore;
  readonly #queue: Queued[] = [];
  #open = new Batch();
  #openSettled = deferred();
  #isDue = false;
  #cancelTimer: Cancel | undefined;

  constructor(clock: Clock, store: JournalStore) {
    this.#clock = clock;
    this.#store = store;
  }

  /** What a change has to wait for, if the backlog is at its limit. */
  get backlog(): Promise<void> | undefined {
    const isFull = this.#open.isFull && this.#queue.length >= MAX_SEALED;
    return isFull ? this.#queue[0]?.settled.promise : undefined;
  }

  /** The batch for one change, which must be made whole in this turn. */
  batch(): Batch {
    if (this.#open.isFull) this.#seal();
    this.#cancelTimer ??= this.#clock.after(SEND_MS, () => void this.flush());
    return this.#open;
  }

  /**
   * Resolves once the changes so far are durable, and fails if they are lost. Undefined if none
   * waits.
   */
  flush(): Promise<void> | undefined {
    if (this.#open.isEmpty) {
      this.#stopTimer();
      return this.#queue.at(-1)?.settled.promise;
    }
    const { promise } = this.#openSettled;
    this.#isDue = true;
    if (this.#queue.length === 0) this.#seal();
    return promise;
  }

  /** Like `flush`, for the changes to one file. */
  settleFile(file: number): Promise<void> | undefined {
    if (this.#open.touchedFiles.has(file)) return this.flush();
    return this.#queue.findLast(({ batch }) => batch.files.has(file))?.settled.promise;
  }

  #stopTimer(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #close(): Omit<Queued, 'commit'> {
    const closed = { batch: this.#open.seal(this.#store.isInUse), settled: this.#openSettled };
    this.#open = new Batch();
    this.#openSettled = deferred();
    this.#isDue = false;
    this.#stopTimer();
    return closed;
  }

  #seal(): void {
    const closed = this.#close();
    this.#queue.push({ ...closed, commit: this.#store.prepare(closed.batch) });
    if (this.#queue.length === 1) void this.#commitFirst();
  }

  async #commitFirst(): Promise<void> {
    const first = this.#queue[0] as Queued;
    try {
      await first.commit();
    } catch (error) {
      const lost = [...this.#queue.splice(0), this.#close()];
      this.loss = new DirPathError('EIO', `earlier changes were lost: ${messageOf(error)}`);
      this.#store.lost(
        lost.map(({ batch }) => batch),
        error,
      );
      for (const { settled } of lost) settled.reject(this.loss);
      return;
    }
    this.#queue.shift();
    this.#store.stored(first.batch);
    first.settled.resolve();
    if (this.#queue.length > 0) void this.#commitFirst();
    else if (this.#isDue) this.#seal();
  }
}
