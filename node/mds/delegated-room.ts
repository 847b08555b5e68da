import { DirPathError } from '../../core/errors.ts';
import { INLINE_BYTES, MiB } from '../../core/limits.ts';
import { MAX_DELEGATED_IDS } from '../../core/protocol/delegation-operations.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import type { Primary } from '../replica/primary.ts';
import { JOURNAL_ROW } from '../schema/rows.ts';
import type { Store } from '../storage/store.ts';
import type { Quotas } from './quotas.ts';

/** What a delegation without a journal may store. */
export const BYTES_PER_DELEGATION = MAX_DELEGATED_IDS * INLINE_BYTES;
/**
 * Beyond what this server has promised; others make promises too. With less left of its quota, a
 * volume's writes are checked one by one.
 */
const MARGIN_BYTES = 56 * MiB;
const MAX_TRACKED = 4096;

/** The room that this server has promised to mounts, which then store without asking. */
export class DelegatedRoom {
  readonly #store: Store;
  readonly #quotas: Quotas;
  /** The rows of journals and delegations. A promise ends with its row. */
  readonly #promises = new Map<string, { volume: number; slot: number; key: string }>();

  constructor(store: Store, quotas: Quotas) {
    this.#store = store;
    this.#quotas = quotas;
  }

  /** Whether the slot can promise this much more. */
  has(primary: Primary, volume: number, bytes: number): boolean {
    try {
      primary.checkSpace();
      this.#quotas.checkRoom(volume, MARGIN_BYTES + this.#promisedIn(volume) + bytes);
      return true;
    } catch (error) {
      if (error instanceof DirPathError) return false;
      throw error;
    }
  }

  includes(slot: number, key: string): boolean {
    return this.#promises.has(`${slot} ${key}`) && this.#store.peek(slot, key) !== undefined;
  }

  add(volume: number, slot: number, key: string): void {
    if (volume !== NO_VOLUME) this.#promises.set(`${slot} ${key}`, { volume, slot, key });
  }

  #promisedIn(volume: number): number {
    if (volume === NO_VOLUME) return 0;
    const isFull = this.#promises.size >= MAX_TRACKED;
    let bytes = 0;
    for (const [name, promise] of this.#promises) {
      if (promise.volume !== volume && !isFull) continue;
      const row = this.#store.peek(promise.slot, promise.key);
      if (!row) this.#promises.delete(name);
      else if (promise.volume !== volume) continue;
      else if (promise.key.startsWith(JOURNAL_ROW.tag)) bytes += JOURNAL_ROW.decode(row).bytes;
      else bytes += BYTES_PER_DELEGATION;
    }
    return this.#promises.size >= MAX_TRACKED ? Number.POSITIVE_INFINITY : bytes;
  }
}
