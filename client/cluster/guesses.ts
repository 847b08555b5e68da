const MAX_OPEN_GUESSES = 8192;

export interface Credit {
  first: number;
  most: number;
  perHit: number;
  perMiss: number;
}

/**
 * Limits prefetching by credit. A guess costs 1 and one that is used earns more, so guessing goes on
 * while enough guesses are used. A miss earns a little, so that guessing is tried again now and then
 * after it has stopped.
 */
export class Guesses<Key> {
  readonly #terms: Credit;
  /** Those that were fetched and have not been used yet. */
  readonly #open = new Set<Key>();
  #credit: number;

  constructor(terms: Credit) {
    this.#terms = terms;
    this.#credit = terms.first;
  }

  /** How many can be made now. */
  get allowed(): number {
    return Math.max(0, Math.floor(this.#credit));
  }

  made(keys: Key[]): void {
    this.#credit -= keys.length;
    if (this.#open.size > MAX_OPEN_GUESSES) this.#open.clear();
    for (const key of keys) this.#open.add(key);
  }

  used(key: Key, wasCached: boolean): void {
    const { most, perHit, perMiss } = this.#terms;
    const wasGuessed = this.#open.delete(key);
    if (wasCached && !wasGuessed) return;
    this.#credit = Math.min(most, this.#credit + (wasCached ? perHit : perMiss));
  }
}
