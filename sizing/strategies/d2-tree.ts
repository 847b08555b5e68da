import { add, sum } from '../../operator/plan/totals.ts';
import type { Calls } from '../model/calls.ts';
import { Column } from '../model/column.ts';
import { rankOf, runningTotals, type Tally } from '../model/server-counts.ts';
import {
  OVERLOAD,
  pathBytesOf,
  SERVER_BYTES,
  type Setting,
  type Strategy,
} from '../model/strategy.ts';
import type { Entry, Tree } from '../model/tree.ts';

const GLOBAL_PART = 0.01;

/** Lays both lists along one line, and gives each subtree the server that its middle falls on. */
export function dealOut(popularities: number[], capacities: number[]): number[] {
  const scale = sum(popularities) / sum(capacities);
  const limits = runningTotals(capacities.slice(0, -1).map((capacity) => capacity * scale));
  const ends = runningTotals(popularities);
  return popularities.map((popularity, at) =>
    rankOf(limits, (ends[at] as number) - popularity / 2),
  );
}

/**
 * D2-Tree (Luo et al.): the popular top of the tree is on every server, and each subtree below it
 * on one.
 */
export class D2Tree implements Strategy {
  readonly ancestors = 'inline';
  readonly #tree: Tree;
  readonly #owners: Column;
  readonly #global = new Set<Entry>();
  #hits = new Map<Entry, number>();
  #lastHits = new Map<Entry, number>();
  #servers: number;
  #turn = 0;

  constructor({ tree, servers }: Setting) {
    this.#tree = tree;
    this.#owners = new Column(tree);
    this.#servers = servers;
    this.#partition();
  }

  /** An entry that all servers have counts once, for any of them. */
  serverOf(entry: Entry): number {
    return this.#owners.get(entry);
  }

  locate(entry: Entry, calls: Calls, isWrite: boolean): void {
    const isGlobal = this.#global.has(entry);
    const server = isGlobal ? this.#turn++ % this.#servers : this.serverOf(entry);
    calls.lookUp(server, entry);
    if (isGlobal && isWrite) calls.broadcast(server);
    add(this.#hits, entry, 1);
  }

  added(entry: Entry): void {
    const { parent } = entry;
    this.#owners.set(
      entry,
      this.#global.has(parent) ? this.#turn++ % this.#servers : this.serverOf(parent),
    );
  }

  removed(entry: Entry): void {
    for (const known of [this.#global, this.#hits, this.#lastHits]) known.delete(entry);
  }

  balance(load: Tally): void {
    [this.#lastHits, this.#hits] = [this.#hits, new Map()];
    if (load.imbalance > OVERLOAD) this.#partition();
  }

  resize(servers: number): void {
    this.#servers = servers;
    this.#partition();
  }

  /** Clients know the server of each subtree. */
  routingBytes(): number {
    let bytes = 0;
    for (const parent of this.#global) {
      bytes += pathBytesOf(parent);
      for (const child of parent.list())
        if (!this.#global.has(child)) bytes += child.name.length + SERVER_BYTES;
    }
    return bytes;
  }

  #partition(): void {
    const entries = this.#tree.parentsFirst();
    const popularity = this.#popularity(entries);
    this.#growGlobalLayer(entries, popularity);
    const tops = [...this.#global].flatMap((parent) =>
      [...parent.list()].filter((child) => !this.#global.has(child)),
    );
    const servers = dealOut(
      tops.map((top) => popularity.get(top)),
      Array(this.#servers).fill(1),
    );
    for (const [at, top] of tops.entries()) this.#owners.set(top, servers[at] as number);
    for (const entry of entries)
      if (!this.#global.has(entry.parent)) this.#owners.set(entry, this.serverOf(entry.parent));
    for (const entry of this.#global)
      if (this.serverOf(entry) >= this.#servers || this.#lastHits.size === 0)
        this.#owners.set(entry, entry.id % this.#servers);
  }

  /**
   * The requests to each subtree. Its size breaks ties, and stands in until there have been any.
   */
  #popularity(parentsFirst: readonly Entry[]): Column {
    const popularity = new Column(this.#tree, Float64Array);
    for (const [entry, hits] of this.#lastHits) popularity.set(entry, hits);
    for (const entry of parentsFirst.toReversed()) {
      const own = popularity.get(entry) + 1 / parentsFirst.length;
      popularity.set(entry, own);
      if (!entry.isRoot) popularity.set(entry.parent, popularity.get(entry.parent) + own);
    }
    return popularity;
  }

  /** A parent is more popular than its child, so the most popular entries hang together. */
  #growGlobalLayer(parentsFirst: readonly Entry[], popularity: Column): void {
    const ranked = new Float64Array(parentsFirst.map((entry) => popularity.get(entry))).sort();
    const quota = Math.ceil(ranked.length * GLOBAL_PART);
    const threshold = ranked[ranked.length - quota] as number;
    let ties = quota - (ranked.length - rankOf(ranked, threshold));
    this.#global.clear();
    for (const entry of parentsFirst) {
      const own = popularity.get(entry);
      if (own > threshold || (own === threshold && ties-- > 0)) this.#global.add(entry);
    }
  }
}
