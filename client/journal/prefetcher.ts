import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { MAX_BATCH_NAMES } from '../../core/protocol/batch-operations.ts';
import type { GrantedFile } from '../../core/protocol/values.ts';
import type { LocalEntry, LocalShard } from './local-directory.ts';

/** Each removal or rename pays for fetching the attributes of this many other files. */
const GUESSES_PER_CHANGE = 16;
const MAX_GUESSES = MAX_BATCH_NAMES - 1;
const MAX_SLOTS = 16;

interface Candidate {
  shard: LocalShard;
  text: string;
  entry: LocalEntry;
}

/**
 * The kernel wants a file's attributes before it unlinks or renames it, and a delegation has them
 * only for a while, and not for all. This guesses which of the others are next, so that one call
 * fetches many.
 */
export class Prefetcher {
  /** How many names it has been given, also those that are gone by now. */
  size = 0;
  /** By home slot, in the order in which they were listed. `next` goes round. */
  readonly #bySlot = new Map<number, { candidates: Candidate[]; next: number }>();
  /** The slots that have got candidates since they were last asked. */
  readonly #unasked = new Set<number>();
  #guessesLeft = 0;

  add(shard: LocalShard): void {
    for (const [text, entry] of shard.entries) this.addEntry(shard, text, entry);
  }

  addEntry(shard: LocalShard, text: string, entry: LocalEntry): void {
    if (!entry.grant) return;
    const slot = homeSlotOf(entry.id);
    const ofSlot = this.#bySlot.get(slot) ?? { candidates: [], next: 0 };
    this.#bySlot.set(slot, ofSlot);
    this.#unasked.add(slot);
    ofSlot.candidates.push({ shard, text, entry });
    this.size++;
  }

  countChange(): void {
    this.#guessesLeft += GUESSES_PER_CHANGE;
  }

  /**
   * Lists of files, each of one home slot. The first is for the slot of `file`, and begins with its
   * own shard if that is small. The others are for the slots that have been listed since.
   */
  after(file: number, shard: LocalShard, isWanted: (file: number) => boolean): GrantedFile[][] {
    const slot = homeSlotOf(file);
    const own = shard.entries.size <= MAX_GUESSES ? shard : undefined;
    const lists = [this.#guess(slot, own, (id) => id !== file && isWanted(id))];
    this.#unasked.delete(slot);
    for (const other of this.#unasked) {
      if (lists.length === MAX_SLOTS || this.#guessesLeft < MAX_GUESSES) break;
      this.#unasked.delete(other);
      lists.push(this.#guess(other, undefined, isWanted));
    }
    return lists;
  }

  #guess(
    slot: number,
    first: LocalShard | undefined,
    isWanted: (file: number) => boolean,
  ): GrantedFile[] {
    const guesses = new Map<number, GrantedFile>();
    const limit = Math.min(MAX_GUESSES, this.#guessesLeft);
    const consider = ({ id, grant }: LocalEntry, directory: number): void => {
      if (grant && homeSlotOf(id) === slot && guesses.size < limit && isWanted(id))
        guesses.set(id, { id, grant, directory });
    };
    if (first) for (const entry of first.entries.values()) consider(entry, first.at.id);
    const ofSlot = this.#bySlot.get(slot) ?? { candidates: [], next: 0 };
    const { candidates } = ofSlot;
    let looksLeft = Math.min(candidates.length, 4 * MAX_GUESSES);
    for (; looksLeft > 0 && guesses.size < limit; looksLeft--) {
      const { shard: other, text, entry } = candidates[ofSlot.next] as Candidate;
      ofSlot.next = (ofSlot.next + 1) % candidates.length;
      if (other.entries.get(text) === entry) consider(entry, other.at.id);
    }
    this.#guessesLeft -= guesses.size;
    return [...guesses.values()];
  }
}
