import { LruMap } from 'toad-cache';
import type { Simulation } from './simulation.ts';
import type { Strategy } from './strategy.ts';
import type { Entry } from './tree.ts';

/**
 * A client with its cache of directories. That does not depend on placement, so one serves all that
 * resolve alike.
 */
export class Client {
  readonly #ancestors: Strategy['ancestors'];
  readonly #simulations: Simulation[];
  /** Keyed by path, so a rename makes the client forget all below it. */
  readonly #paths: LruMap<true>;

  constructor(ancestors: Strategy['ancestors'], simulations: Simulation[], cacheSize: number) {
    this.#ancestors = ancestors;
    this.#simulations = simulations.filter(({ strategy }) => strategy.ancestors === ancestors);
    this.#paths = new LruMap(cacheSize);
  }

  access(entry: Entry, isWrite: boolean): void {
    const isIndexed = entry.children !== undefined && this.#ancestors === 'index';
    this.resolve(isIndexed && !isWrite ? entry : entry.parent);
    for (const simulation of this.#simulations) {
      if (isIndexed && isWrite) simulation.calls.toIndex++;
      simulation.locate(entry, isWrite);
    }
  }

  list(directory: Entry): void {
    this.resolve(directory);
    for (const simulation of this.#simulations) simulation.list(directory);
  }

  /** A walk starts below the nearest directory that is cached. */
  resolve(directory: Entry): void {
    if (this.#ancestors === 'inline') return;
    const missing: Entry[] = [];
    for (let at = directory; !this.#paths.get(at.pathHash); at = at.parent) {
      missing.push(at);
      if (at.isRoot || this.#ancestors === 'index') break;
    }
    for (const entry of missing.reverse()) {
      for (const simulation of this.#simulations) simulation.fetchDirectory(entry);
      this.#paths.set(entry.pathHash, true);
    }
  }
}
