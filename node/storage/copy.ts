import { crc32 } from 'node:zlib';

/**
 * A point in a slot's history. `chain` is a running checksum of its entries, so equal positions
 * mean equal pasts.
 */
export interface Position {
  sequence: number;
  chain: number;
}

export interface Usage {
  entries: number;
  bytes: number;
}

export type CopyState = [
  sequence: number,
  chain: number,
  complete: boolean,
  verifiedEpoch: number,
  tail: [previousChain: number, entry: Buffer][],
];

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
  /** Why it cannot be trusted. Not stored: damage that is still there is found again. */
  damage: string | undefined;
  usage: Usage | undefined;
  /** The last entries, which some other copy may still lack. */
  readonly #tail: CopyState[4];

  constructor(slot: number, state: CopyState = [0, 0, true, 0, []]) {
    this.slot = slot;
    [this.sequence, this.chain, this.complete, this.verifiedEpoch, this.#tail] = state;
  }

  get position(): Position {
    return { sequence: this.sequence, chain: this.chain };
  }

  /** Every copy has the entries up to here on disk. */
  get committed(): number {
    return this.sequence - this.#tail.length;
  }

  get state(): CopyState {
    return [this.sequence, this.chain, this.complete, this.verifiedEpoch, this.#tail];
  }

  append(entry: Buffer): void {
    this.#tail.push([this.chain, entry]);
    this.chain = crc32(entry, this.chain);
    this.sequence++;
  }

  commit(sequence: number): void {
    this.#tail.splice(0, Math.max(0, sequence - this.committed));
  }

  /**
   * Takes up the primary's position with whatever rows it has, which a comparison then corrects.
   */
  restartAt({ sequence, chain }: Position): void {
    this.sequence = sequence;
    this.chain = chain;
    this.complete = false;
    this.verifiedEpoch = 0;
    this.#tail.length = 0;
    this.damage = undefined;
  }

  /** Undefined unless `position` is this copy's own or one in its tail. */
  entriesAfter({ sequence, chain }: Position): Buffer[] | undefined {
    if (sequence < this.committed || sequence > this.sequence) return undefined;
    const missing = this.#tail.slice(sequence - this.committed);
    return (missing[0]?.[0] ?? this.chain) === chain
      ? missing.map(([, entry]) => entry)
      : undefined;
  }
}
