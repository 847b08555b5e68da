import type { Calls } from '../model/calls.ts';
import { Column } from '../model/column.ts';
import { pathBytesOf, type Setting, type Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { SlotTable } from './slot-table.ts';

/**
 * Lazy Hybrid (Brandt et al.): a table over the path's hash. Each file has its path's permissions,
 * so nobody walks.
 */
export class LazyHybrid implements Strategy {
  readonly ancestors = 'inline';
  readonly isLazy = true;
  protected readonly table: SlotTable;
  /** The slot in which each record still lies. */
  readonly #stored: Column;
  #logBytes = 0;

  constructor({ tree, slots, servers }: Setting) {
    this.table = new SlotTable(slots, servers);
    this.#stored = new Column(tree);
    for (const entry of tree.entries()) this.added(entry);
  }

  serverOf({ pathHash }: Entry): number {
    return this.table.serverOf(pathHash);
  }

  locate(entry: Entry, calls: Calls, _isWrite: boolean): void {
    calls.lookUp(this.serverOf(entry), entry);
    // One message fetches the record. A second is needed if the parent, which has its permissions,
    // is behind too.
    if (this.#fetch(entry, calls)) this.#fetch(entry.parent, calls);
  }

  added(entry: Entry): void {
    this.#stored.set(entry, this.table.slotOf(entry.pathHash));
  }

  /** Every server logs the old path and the new. */
  renamed(entry: Entry): void {
    if (entry.children) this.#logBytes += 2 * pathBytesOf(entry);
  }

  resize(servers: number): void {
    this.table.resize(servers);
  }

  routingBytes(): number {
    return this.table.bytes + this.#logBytes;
  }

  #fetch(entry: Entry, calls: Calls): boolean {
    const stored = this.#stored.get(entry);
    const due = this.table.slotOf(entry.pathHash);
    if (stored === due) return false;
    calls.send(this.table.owners[stored] as number);
    this.#stored.set(entry, due);
    return true;
  }
}
