import { crc32 } from 'node:zlib';
import { invariant } from '../../core/errors.ts';
import type { CopyState, Position, Usage } from '../schema/values.ts';

/**
 * What one server knows about its copy of one slot.
 *
 * Entries are applied as they arrive and never undone. That is safe because the histories of
 * in-sync copies are prefixes of one another: a primary writes only after it has brought all of
 * them to the longest.
 */
export class Copy {
  readonly slot: number;
  sequence: number;
  chain: number;
  /**
   * False while it is being filled or dropped. An empty copy at the start of history is complete.
   */
  complete: boolean;
  /** The epoch in which it was last compared with the primary's, as a joining copy. */
  verifiedEpoch: number;
  /** The epoch of the last entry since this server started. Only an invariant reads it. */
  entryEpoch = 0;
  /** Why it cannot be trusted. Not stored: damage that is still there is found again. */
  damage: string | undefined;
  usage: Usage | undefined;
  /** The last entries, which some other copy may still lack. */
  readonly #tail: CopyState['tail'];

  constructor(
    slot: number,
    state: CopyState = { sequence: 0, chain: 0, complete: true, verifiedEpoch: 0, tail: [] },
  ) {
    this.slot = slot;
    this.sequence = state.sequence;
    this.chain = state.chain;
    this.complete = state.complete;
    this.verifiedEpoch = state.verifiedEpoch;
    this.#tail = state.tail;
  }

  get position(): Position {
    return { sequence: this.sequence, chain: this.chain };
  }

  /** Every copy has the entries up to here on disk. */
  get committed(): number {
    return this.sequence - this.#tail.length;
  }

  get state(): CopyState {
    const { sequence, chain, complete, verifiedEpoch } = this;
    return { sequence, chain, complete, verifiedEpoch, tail: this.#tail };
  }

  append(entry: Buffer, { epoch, committed }: { epoch: number; committed: number }): void {
    this.#trimTail(committed);
    this.#tail.push([this.chain, entry]);
    this.chain = crc32(entry, this.chain);
    this.sequence++;
    this.entryEpoch = epoch;
  }

  commit(sequence: number): void {
    invariant(sequence <= this.sequence, 'committed never passes the sequence');
    this.#trimTail(sequence);
  }

  /**
   * Takes up the primary's position with whatever rows it has, which a comparison then corrects.
   */
  restartAt({ sequence, chain }: Position): void {
    this.sequence = sequence;
    this.chain = chain;
    this.complete = false;
    this.verifiedEpoch = 0;
    this.entryEpoch = 0;
    this.#tail.length = 0;
    this.damage = undefined;
  }

  verify(epoch: number): void {
    this.complete = true;
    this.verifiedEpoch = epoch;
  }

  /** Undefined unless `position` is this copy's own or one in its tail. */
  entriesAfter({ sequence, chain }: Position): Buffer[] | undefined {
    if (sequence < this.committed || sequence > this.sequence) return undefined;
    const missing = this.#tail.slice(sequence - this.committed);
    return (missing[0]?.[0] ?? this.chain) === chain
      ? missing.map(([, entry]) => entry)
      : undefined;
  }

  #trimTail(committed: number): void {
    this.#tail.splice(0, Math.max(0, committed - this.committed));
  }
}
