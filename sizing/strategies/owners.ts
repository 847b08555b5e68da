import { Column } from '../model/column.ts';
import { Tally } from '../model/server-counts.ts';
import { pathBytesOf, SERVER_BYTES } from '../model/strategy.ts';
import type { Entry, Tree } from '../model/tree.ts';

/** For strategies that record a server for each entry instead of computing it. */
export class Owners {
  /** Entries on each server. */
  held: Tally;
  readonly #tree: Tree;
  /** The server plus 1, or 0 for none. */
  readonly #column: Column;

  constructor(tree: Tree, servers: number) {
    this.#tree = tree;
    this.#column = new Column(tree);
    this.held = new Tally(servers);
  }

  /** The root is on server 0. */
  of(entry: Entry): number {
    return Math.max(0, this.#column.get(entry) - 1);
  }

  set(entry: Entry, server: number): void {
    this.clear(entry);
    this.#column.set(entry, server + 1);
    this.held.add(server);
  }

  clear(entry: Entry): void {
    const server = this.#column.get(entry) - 1;
    if (server >= 0 && server < this.held.counts.length) this.held.add(server, -1);
    this.#column.set(entry, 0);
  }

  /** Hands over an entry and all that hangs together with it on its server. */
  delegate(top: Entry, server: number): void {
    const from = this.of(top);
    const part = [top];
    for (const entry of part) {
      this.set(entry, server);
      for (const child of entry.list()) if (this.of(child) === from) part.push(child);
    }
  }

  /**
   * A new server gets nothing. Each piece of a leaving one goes to the server with the fewest
   * entries.
   */
  resize(servers: number): void {
    const grows = servers > this.held.counts.length;
    this.held = this.held.resized(servers);
    if (grows) return;
    for (const entry of this.#tree.parentsFirst())
      if (this.of(entry) >= servers) this.delegate(entry, this.held.lightest());
  }

  /** A list of the places where the server changes. */
  boundaryBytes(): number {
    let bytes = 0;
    for (const entry of this.#tree.entries())
      if (this.of(entry) !== this.of(entry.parent)) bytes += pathBytesOf(entry) + SERVER_BYTES;
    return bytes;
  }
}
