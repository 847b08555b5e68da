import { INLINE_BYTES } from '../../core/limits.ts';
import { MAX_DELEGATED_IDS } from '../../core/protocol/delegation-operations.ts';
import { NO_VOLUME } from '../../core/protocol/volume-operations.ts';
import { DELEGATION_ROW } from '../schema/rows.ts';
import type { ShardAddress } from '../schema/values.ts';
import type { Store } from '../storage/store.ts';

const BYTES_PER_DELEGATION = MAX_DELEGATED_IDS * INLINE_BYTES;
const MAX_TRACKED = 4096;

/**
 * What the delegations that this server gave out may still store in each volume, without asking.
 */
export class DelegatedRoom {
  readonly #store: Store;
  readonly #given = new Map<string, ShardAddress & { volume: number }>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** With this one among them. */
  bytesWith(volume: number, at: ShardAddress): number {
    if (volume === NO_VOLUME) return 0;
    const isFull = this.#given.size >= MAX_TRACKED;
    let others = 0;
    for (const [name, given] of this.#given) {
      if (given.volume !== volume && !isFull) continue;
      if (!this.#store.peek(given.slot, DELEGATION_ROW.key(given.directory)))
        this.#given.delete(name);
      else if (given.volume === volume && name !== nameOf(at)) others++;
    }
    return this.#given.size >= MAX_TRACKED
      ? Number.POSITIVE_INFINITY
      : (others + 1) * BYTES_PER_DELEGATION;
  }

  add(volume: number, at: ShardAddress): void {
    if (volume !== NO_VOLUME) this.#given.set(nameOf(at), { ...at, volume });
  }
}

const nameOf = ({ slot, directory }: ShardAddress): string => `${slot} ${directory}`;
