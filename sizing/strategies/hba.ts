import { LruMap } from 'toad-cache';
import type { Calls } from '../model/calls.ts';
import { Chance } from '../model/seeded-random.ts';
import type { Setting, Strategy } from '../model/strategy.ts';
import type { Entry, Tree } from '../model/tree.ts';
import { FilterArray } from './filter-array.ts';
import { Owners } from './owners.ts';

const RECENT_BITS = 20;
const ALL_BITS = 8;
/** A filter cannot forget, so it is built anew once this part of its names is new. */
const STALE_PART = 0.25;

/**
 * HBA (Zhu et al.): a random server, found by filters of recent names, then of all names, and else
 * by asking all.
 */
export class Hba implements Strategy {
  readonly ancestors = 'walk';
  readonly #tree: Tree;
  readonly #owners: Owners;
  readonly #chance: Chance;
  readonly #cacheSize: number;
  readonly #allBits: number;
  #all: FilterArray | undefined;
  #recent!: FilterArray;
  #recentNames!: { names: LruMap<true>; room: number }[];
  #newNames = 0;

  constructor({ tree, servers, seed, cacheSize }: Setting, allBits = ALL_BITS) {
    this.#tree = tree;
    this.#owners = new Owners(tree, servers);
    this.#chance = new Chance(seed, 'placement');
    this.#cacheSize = cacheSize;
    this.#allBits = allBits;
    this.#forget();
    for (const entry of tree.entries()) this.added(entry);
  }

  serverOf(entry: Entry): number {
    return this.#owners.of(entry);
  }

  /** The client asks any server, which has all the filters and passes the request on. */
  locate(entry: Entry, calls: Calls): void {
    const first = this.#anyServer();
    const own = this.serverOf(entry);
    if (first !== own) {
      calls.send(first);
      const guess =
        this.#recent.onlyMatch(entry.pathHash) ?? this.#allNames().onlyMatch(entry.pathHash);
      if (guess !== own) {
        // A broadcast, after the call that a wrong guess has wasted.
        for (let server = 0; server < this.#servers; server++)
          if (server !== first && server !== own) calls.send(server);
        if (guess !== undefined && guess !== first) calls.send(guess);
      }
    }
    calls.lookUp(own, entry);
    this.#remember(own, entry.pathHash);
  }

  added(entry: Entry): void {
    this.#owners.set(entry, this.#anyServer());
    this.#publish(entry);
  }

  removed(entry: Entry): void {
    this.#owners.clear(entry);
  }

  renamed(entry: Entry): void {
    if (this.#all) for (const below of entry.subtree()) this.#publish(below);
  }

  resize(servers: number): void {
    this.#owners.resize(servers);
    this.#forget();
  }

  routingBytes(): number {
    return this.#allNames().bytes + this.#recent.bytes;
  }

  get #servers(): number {
    return this.#owners.held.counts.length;
  }

  #anyServer(): number {
    return this.#chance.below(this.#servers);
  }

  #forget(): void {
    this.#all = undefined;
    this.#recent = new FilterArray(this.#servers, RECENT_BITS);
    this.#recentNames = Array.from({ length: this.#servers }, () => ({
      names: new LruMap(this.#cacheSize),
      room: 0,
    }));
  }

  #publish(entry: Entry): void {
    this.#all?.add(this.serverOf(entry), entry.pathHash);
    if (++this.#newNames > this.#tree.size * STALE_PART) this.#all = undefined;
  }

  #allNames(): FilterArray {
    if (this.#all) return this.#all;
    this.#all = new FilterArray(this.#servers, this.#allBits);
    this.#newNames = 0;
    for (const [server, names] of this.#owners.held.counts.entries())
      this.#all.reset(server, names);
    for (const entry of [this.#tree.root, ...this.#tree.entries()])
      this.#all.add(this.serverOf(entry), entry.pathHash);
    return this.#all;
  }

  #remember(server: number, key: number): void {
    const recent = this.#recentNames[server] as { names: LruMap<true>; room: number };
    if (recent.names.get(key)) return;
    recent.names.set(key, true);
    if (recent.room-- > 0) {
      this.#recent.add(server, key);
      return;
    }
    recent.room = Math.ceil(recent.names.size * STALE_PART);
    this.#recent.reset(server, recent.names.size + recent.room);
    for (const name of recent.names.keys()) this.#recent.add(server, name);
  }
}
