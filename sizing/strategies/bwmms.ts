import { Chance } from '../model/seeded-random.ts';
import type { Setting, Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { Owners } from './owners.ts';

const LEAVING_PART = 0.98;

/**
 * BWMMS (Yang 2007): a file is on its parent's server, and nearly every new directory goes to the
 * lightest other.
 */
export class Bwmms implements Strategy {
  readonly ancestors = 'walk';
  readonly #owners: Owners;
  readonly #chance: Chance;

  constructor({ tree, servers, seed }: Setting) {
    this.#owners = new Owners(tree, servers);
    this.#chance = new Chance(seed, 'placement');
    for (const entry of tree.entries()) this.added(entry);
  }

  serverOf(entry: Entry): number {
    return this.#owners.of(entry);
  }

  added(entry: Entry): void {
    const home = this.#owners.of(entry.parent);
    const leaves = entry.children && this.#chance.fraction() < LEAVING_PART;
    this.#owners.set(entry, leaves ? this.#owners.held.lightest(home) : home);
  }

  removed(entry: Entry): void {
    this.#owners.clear(entry);
  }

  renamed(entry: Entry): void {
    if (!entry.children) this.added(entry);
  }

  resize(servers: number): void {
    this.#owners.resize(servers);
  }

  /** Each entry names the server of the next, so the walk is the routing. */
  routingBytes(): number {
    return 0;
  }
}
