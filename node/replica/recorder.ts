import { decodeTrusted } from '../../core/codec.ts';
import { type Deferred, deferred } from '../../core/concurrency.ts';
import type { Cancel } from '../../core/environment.ts';
import { ABSENT, undoAfter, undoKey } from '../history/past-rows.ts';
import { CorruptRow } from '../storage/rows.ts';
import type { Host } from './host.ts';
import { Recalling, type WriteBatch } from './write-batch.ts';

/**
 * The slot's `History`. A slot without this row keeps no past, and its writes do nothing more than
 * without the feature.
 */
export const HISTORY_KEY = 'H';

/** The longest that changes wait for a snapshot whose holder has fallen silent. */
const FREEZE_MS = 3000;

export interface SlotSnapshot {
  number: number;
  /**
   * While it is being read, the undo rows stamped after this stay. Null for a checkpoint, which
   * needs only chunks.
   */
  fromMs: number | null;
  /**
   * Its time, and the first id that the slot had not given out by then. Null until it is sealed.
   */
  cut: [atMs: number, nextId: number] | null;
}

export interface History {
  /** No change is stamped later, and none that is yet to be decided will be stamped earlier. */
  clockMs: number;
  /** The slot can be read as of this time or any later. Null while no undo rows are written. */
  sinceMs: number | null;
  pins: SlotSnapshot[];
  undoBytes: number;
  /** Of the chunks that only the past refers to. */
  chunkBytes: number;
  /**
   * Raised whenever rows may have become needless; `swept` is its value when they were last looked
   * through.
   */
  revision: number;
  swept: number;
  /** After an accepted loss: `unknown` until the slot has learnt which checkpoints there are. */
  loss: 'unknown' | 'predates checkpoints' | null;
  /** While it is set, the slot serves nothing but its rebuild. */
  rebuild: { counter: number; cleared: boolean } | null;
}

export const NO_HISTORY: History = {
  clockMs: 0,
  sinceMs: null,
  pins: [],
  undoBytes: 0,
  chunkBytes: 0,
  revision: 0,
  swept: 0,
  loss: null,
  rebuild: null,
};

export const historyOf = (batch: WriteBatch): History =>
  batch.get<History>(HISTORY_KEY) ?? NO_HISTORY;

export function changeHistory(batch: WriteBatch, change: Partial<History>): void {
  batch.put(HISTORY_KEY, { ...historyOf(batch), ...change });
}

/**
 * Stamps one slot's changes and adds their undo rows to the same entry, so they go wherever the
 * slot goes.
 */
export class Recorder {
  readonly #host: Host;
  readonly #slot: number;
  /**
   * By snapshot. Not stored: a new primary knows no token, which tells the snapshot's holder that
   * the freeze did not last.
   */
  readonly #freezes = new Map<number, { token: string; thawed: Deferred<void>; cancel: Cancel }>();
  #stored: History | null | undefined;

  constructor(host: Host, slot: number) {
    this.#host = host;
    this.#slot = slot;
  }

  /** As of the last entry. Only a primary that serves may ask. */
  get history(): History | null {
    if (this.#stored === undefined) {
      const row = this.#host.store.get(this.#slot, HISTORY_KEY);
      this.#stored = row ? decodeTrusted<History>(row) : null;
    }
    return this.#stored;
  }

  /**
   * For reports and patrols, which must not fail on a damaged row. The slot's next request does
   * that.
   */
  get known(): History | null {
    try {
      return this.history;
    } catch (error) {
      if (error instanceof CorruptRow) return null;
      throw error;
    }
  }

  get recording(): boolean {
    return typeof this.history?.sinceMs === 'number';
  }

  appended(batch: WriteBatch): void {
    if (batch.hasWritten(HISTORY_KEY)) this.#stored = undefined;
  }

  /** Fixes the batch's stamp, unless it has one. Throws while the slot is frozen. */
  stamp(batch: WriteBatch, atLeastMs = 0): number {
    if (!this.recording) return Math.max(this.history?.clockMs ?? 0, atLeastMs);
    if (batch.stampMs !== undefined) return batch.stampMs;
    for (const { thawed } of this.#freezes.values()) throw new Recalling(thawed.promise);
    batch.stampMs = Math.max(historyOf(batch).clockMs, this.#host.clusterClock.nowMs(), atLeastMs);
    return batch.stampMs;
  }

  /** Throws, before the work has had any other effect, if it changes a frozen slot. */
  admit(batch: WriteBatch): void {
    if (this.#freezes.size > 0 && batch.written().some(([key]) => this.#host.hasPast(key)))
      this.stamp(batch);
  }

  record(batch: WriteBatch): void {
    if (!this.recording) return;
    const { store } = this.#host;
    let addedBytes = 0;
    for (const [key, value] of batch.written()) {
      if (!this.#host.hasPast(key)) continue;
      const undo = undoKey(key, this.stamp(batch));
      const before = store.peek(this.#slot, key);
      if (!(before || value) || batch.hasWritten(undo) || store.peek(this.#slot, undo)) continue;
      batch.putBytes(undo, before ?? ABSENT);
      addedBytes += undo.length + (before?.length ?? 0);
    }
    if (batch.stampMs === undefined) return;
    const { clockMs, undoBytes } = historyOf(batch);
    changeHistory(batch, {
      clockMs: Math.max(clockMs, batch.stampMs),
      undoBytes: undoBytes + addedBytes,
    });
  }

  /**
   * A decision has its coordinator's stamp, so it can be older than changes that its row has had
   * since, such as those of other names to a directory's header. The versions that they left must
   * then show the decision too.
   */
  amendLater(
    batch: WriteBatch,
    key: string,
    amend: (version: Buffer | undefined) => Buffer | undefined,
  ): void {
    if (batch.stampMs === undefined || !this.recording) return;
    const own = undoKey(key, batch.stampMs);
    let addedBytes = 0;
    for (const [later] of [...batch.range(...undoAfter(key, batch.stampMs))]) {
      const version = batch.getBytes(later) as Buffer;
      if (!batch.getBytes(own)) {
        batch.putBytes(own, version);
        addedBytes += own.length + version.length;
      }
      const amended = amend(version.length > 0 ? version : undefined) ?? ABSENT;
      batch.putBytes(later, amended);
      addedBytes += amended.length - version.length;
    }
    if (addedBytes !== 0)
      changeHistory(batch, { undoBytes: historyOf(batch).undoBytes + addedBytes });
  }

  /** Gives a token for `thaw`. */
  freeze(snapshot: number): string {
    const { environment } = this.#host;
    const token =
      this.#freezes.get(snapshot)?.token ?? environment.randomBytes(9).toString('base64');
    if (!this.#freezes.has(snapshot)) {
      const cancel = environment.clock.after(FREEZE_MS, () => this.thaw(snapshot, token));
      this.#freezes.set(snapshot, { token, thawed: deferred(), cancel });
    }
    return token;
  }

  /** False if that freeze has ended already. */
  thaw(snapshot: number, token: string): boolean {
    const freeze = this.#freezes.get(snapshot);
    if (freeze?.token !== token) return false;
    this.#freezes.delete(snapshot);
    freeze.cancel();
    freeze.thawed.resolve();
    return true;
  }
}
