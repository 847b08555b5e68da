import { type Deferred, deferred } from '../../core/concurrency.ts';
import type { Cancel } from '../../core/environment.ts';
import { undoAfter } from '../schema/key-parts.ts';
import { HISTORY_ROW, UNDO_ROW } from '../schema/rows.ts';
import type { History } from '../schema/values.ts';
import { CorruptRow } from '../storage/rows.ts';
import type { Host } from './host.ts';
import { Recalling, type WriteBatch } from './write-batch.ts';

/** The longest that changes wait for a snapshot whose holder has fallen silent. */
const FREEZE_MS = 3000;

/** The content of an undo row for a row that did not exist. */
const ABSENT = Buffer.alloc(0);

export const NO_HISTORY: History = {
  clockMs: 0,
  sinceMs: null,
  snapshots: [],
  undoBytes: 0,
  chunkBytes: 0,
  revision: 0,
  swept: 0,
  loss: null,
  rebuild: null,
};

export const historyOf = (batch: WriteBatch): History => batch.get(HISTORY_ROW) ?? NO_HISTORY;

export function changeHistory(batch: WriteBatch, change: Partial<History>): void {
  batch.put(HISTORY_ROW, { ...historyOf(batch), ...change });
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
      const row = this.#host.store.get(this.#slot, HISTORY_ROW.key());
      this.#stored = row ? HISTORY_ROW.decode(row) : null;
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
    if (batch.hasWritten(HISTORY_ROW.key())) this.#stored = undefined;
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
      const undo = UNDO_ROW.key(key, this.stamp(batch));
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
    const own = UNDO_ROW.key(key, batch.stampMs);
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
