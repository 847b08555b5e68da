import { SuccessorGraph } from './successor-graph.ts';

const SUCCESSORS = 2;
/** How far ahead it looks for successors that the same call can fetch. */
const MAX_STEPS = 64;
const MAX_LISTED_GUESSES = 127;
const MAX_LISTED_NAMES = 65_536;
const MAX_OPEN_GUESSES = 8192;
/**
 * A guess costs 1, so guessing goes on while a quarter come true. Misses alone pay for a rare new
 * try.
 */
const CREDIT = { first: 256, most: 1024, perHit: 4, perMiss: 1 / 64 };

const keyOf = (directory: number, name: string): string => `${directory}/${name}`;

/**
 * Predicts the names that will be looked up next, from the order of earlier lookups and from
 * listings.
 */
export class Guesser {
  readonly #graph = new SuccessorGraph();
  /** By directory: the names that were listed and not yet looked up, in their order. */
  readonly #listed = new Map<number, Set<string>>();
  #listedNames = 0;
  readonly #open = new Set<string>();
  #credit = CREDIT.first;

  isListed(directory: number): boolean {
    return this.#listed.has(directory);
  }

  listed(directory: number, names: string[]): void {
    this.#listedNames += names.length;
    if (this.#listedNames > MAX_LISTED_NAMES) {
      this.#listed.clear();
      this.#listedNames = names.length;
    }
    const known = this.#listed.get(directory) ?? new Set();
    for (const name of names) known.add(name);
    if (known.size > 0) this.#listed.set(directory, known);
  }

  used(directory: number, name: string, wasCached: boolean): void {
    const key = keyOf(directory, name);
    this.#graph.visit(key);
    const earned =
      this.#open.delete(key) && wasCached ? CREDIT.perHit : wasCached ? 0 : CREDIT.perMiss;
    this.#credit = Math.min(CREDIT.most, this.#credit + earned);
  }

  /**
   * What to fetch along with a name that has missed the cache. `isWanted` tells what that call
   * could usefully bring.
   */
  guess(directory: number, name: string, isWanted: (name: string) => boolean): string[] {
    const guesses = new Set<string>();
    const listed = this.#listed.get(directory);
    const wasListed = listed?.delete(name);
    if (this.#credit >= SUCCESSORS) {
      const prefix = keyOf(directory, '');
      for (const key of this.#graph.ahead(keyOf(directory, name), MAX_STEPS)) {
        const next = key.startsWith(prefix) ? key.slice(prefix.length) : name;
        if (next !== name && isWanted(next) && guesses.add(next).size === SUCCESSORS) break;
      }
      let looks = Math.min(MAX_LISTED_GUESSES, Math.floor(this.#credit)) - guesses.size;
      for (const next of (wasListed && listed) || []) {
        if (looks-- <= 0) break;
        listed?.delete(next);
        if (isWanted(next)) guesses.add(next);
      }
    }
    if (listed?.size === 0) this.#listed.delete(directory);
    this.#credit -= guesses.size;
    if (this.#open.size > MAX_OPEN_GUESSES) this.#open.clear();
    for (const guess of guesses) this.#open.add(keyOf(directory, guess));
    return [...guesses];
  }
}
