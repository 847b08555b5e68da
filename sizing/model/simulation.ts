import { MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import { add } from '../../operator/plan/totals.ts';
import { Calls } from './calls.ts';
import { Column } from './column.ts';
import { Tally } from './server-counts.ts';
import type { Setting, Strategy } from './strategy.ts';
import type { Entry } from './tree.ts';

/** A stretch of the workload, after which the load is measured and a strategy may balance. */
export interface Interval {
  operations: number;
  calls: number;
  /** The calls to the busiest server. */
  highest: number;
}

/**
 * One strategy on one size of cluster. Moves are found by comparing, not taken on the strategy's
 * word.
 */
export class Simulation {
  readonly strategy: Strategy;
  readonly setting: Setting;
  readonly calls: Calls;
  readonly intervals: Interval[] = [];
  readonly moved = { byRenames: 0, byBalancing: 0 };
  /** Calls for directories that the client did not have in its cache. */
  clientMisses = 0;
  /** Where each entry was last seen. */
  readonly #servers: Column;

  constructor(strategy: Strategy, setting: Setting) {
    this.strategy = strategy;
    this.setting = setting;
    this.calls = new Calls(setting.servers, setting.cacheSize);
    this.#servers = new Column(setting.tree);
    this.#follow(setting.tree.entries());
  }

  entriesPerServer(): Tally {
    const tally = new Tally(this.setting.servers);
    for (const entry of this.setting.tree.entries()) tally.add(this.strategy.serverOf(entry));
    return tally;
  }

  locate(entry: Entry, isWrite: boolean): void {
    if (this.strategy.locate) this.strategy.locate(entry, this.calls, isWrite);
    else this.calls.lookUp(this.strategy.serverOf(entry), entry);
  }

  /** For a client that does not have it cached. */
  fetchDirectory(directory: Entry): void {
    const { strategy, calls } = this;
    this.clientMisses++;
    if (strategy.ancestors === 'index') calls.toIndex++;
    else if (directory.isRoot) calls.send(strategy.serverOf(directory));
    else this.locate(directory, false);
  }

  list(directory: Entry): void {
    const { strategy, calls } = this;
    if (strategy.list) {
      strategy.list(directory, calls);
      return;
    }
    const counts = new Map<number, number>();
    for (const entry of directory.list()) add(counts, strategy.serverOf(entry), 1);
    if (counts.size === 0) calls.send(strategy.serverOf(directory));
    for (const [server, count] of counts) calls.send(server, Math.ceil(count / MAX_PAGE_ENTRIES));
  }

  added(entry: Entry): void {
    this.strategy.added?.(entry);
    this.#servers.set(entry, this.strategy.serverOf(entry));
  }

  /**
   * `below` is the entry's subtree without itself: its own record is rewritten under every
   * strategy.
   */
  renaming(entry: Entry, below: Entry[]): void {
    this.moved.byBalancing += this.#follow([entry]) + this.#follow(below);
    this.strategy.renaming?.(entry);
  }

  renamed(entry: Entry, below: Entry[], formerParent: Entry): void {
    const { strategy, calls } = this;
    strategy.renamed?.(entry, formerParent);
    if (this.#follow([entry]) > 0 && !strategy.isLazy) calls.send(strategy.serverOf(entry));
    this.moved.byRenames += this.#follow(
      below,
      strategy.isLazy ? undefined : (server) => calls.send(server),
    );
  }

  endInterval(operations: number, { isLast }: { isLast: boolean }): void {
    const { strategy } = this;
    const load = this.calls.takeLoad();
    this.intervals.push({ operations, calls: load.total, highest: load.highest });
    if (!isLast) strategy.balance?.(load);
    if (strategy.balance || strategy.tick)
      this.moved.byBalancing += this.#follow(this.setting.tree.entries());
  }

  /** Returns how many entries changed their server. */
  resize(servers: number): number {
    this.strategy.resize(servers);
    return this.#follow(this.setting.tree.entries());
  }

  #follow(entries: readonly Entry[], onMove?: (server: number) => void): number {
    let moved = 0;
    for (const entry of entries) {
      const server = this.strategy.serverOf(entry);
      if (server === this.#servers.get(entry)) continue;
      this.#servers.set(entry, server);
      onMove?.(server);
      moved++;
    }
    return moved;
  }
}
