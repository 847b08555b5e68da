import { Guesses } from './guesses.ts';
import { SuccessorGraph } from './successor-graph.ts';

const SUCCESSORS = 2;
/** How far ahead it looks for successors that the same call can fetch. */
const MAX_STEPS = 64;
const MAX_LISTED_GUESSES = 127;
const MAX_LISTED_NAMES = 65_536;
/** Guessing goes on while a quarter of the guesses are used. */
const CREDIT = { first: 256, most: 1024, perHit: 4, perMiss: 1 / 64 };

const keyOf = (directory: number, name: string): string => `${directory}/${name}`;

/**
 * Predicts the names that will be looked up next, from the order of earlier lookups and from
 * listings.
 */
export class PrefetchPredictor {
  readonly #graph = new SuccessorGraph();
  /** By directory: the names that were listed and not yet looked up, in their order. */
  readonly #listed = new Map<number, Set<string>>();
  #listedNames = 0;
  readonly #guesses = new Guesses<string>(CREDIT);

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
    this.#guesses.used(key, wasCached);
  }

  /**
   * What to fetch along with a name that has missed the cache. `isWanted` tells what that call
   * could usefully bring.
   */
  guess(directory: number, name: string, isWanted: (name: string) => boolean): string[] {
    const guesses = new Set<string>();
    const listed = this.#listed.get(directory);
    const wasListed = listed?.delete(name);
    if (this.#guesses.allowed >= SUCCESSORS) {
      const prefix = keyOf(directory, '');
      for (const key of this.#graph.ahead(keyOf(directory, name), MAX_STEPS)) {
        const next = key.startsWith(prefix) ? key.slice(prefix.length) : name;
        if (next === name || !isWanted(next)) continue;
        guesses.add(next);
        if (guesses.size === SUCCESSORS) break;
      }
      let looks = Math.min(MAX_LISTED_GUESSES, this.#guesses.allowed) - guesses.size;
      for (const next of (wasListed && listed) || []) {
        if (looks-- <= 0) break;
        listed?.delete(next);
        if (isWanted(next)) guesses.add(next);
      }
    }
    if (listed?.size === 0) this.#listed.delete(directory);
    this.#guesses.made([...guesses].map((guess) => keyOf(directory, guess)));
    return [...guesses];
  }
}
