import { add } from '../../operator/plan/totals.ts';
import type { Calls } from '../model/calls.ts';
import { Tally } from '../model/server-counts.ts';
import { OVERLOAD, pathBytesOf, SERVER_BYTES } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { LazyHybrid } from './lazy-hybrid.ts';

const SMOOTHING = 0.3;
/** A file gets a copy for each time that its reads make up this part of a server's fair load. */
const HOT_PART = 0.5;

/**
 * Dynamic Hashing (Li et al.): Lazy Hybrid, with relative load balancing of its slots and copies of
 * hot files.
 */
export class DynamicHashing extends LazyHybrid {
  readonly #slotLoads = new Map<number, number>();
  readonly #requests = new Map<number, number>();
  readonly #reads = new Map<Entry, number>();
  readonly #copies = new Map<Entry, number[]>();
  #turn = 0;

  override locate(entry: Entry, calls: Calls, isWrite: boolean): void {
    const copies = this.#copies.get(entry) ?? [];
    if (isWrite) for (const server of copies) calls.send(server);
    else add(this.#reads, entry, 1);
    const copy =
      isWrite || copies.length === 0 ? undefined : copies[this.#turn++ % (copies.length + 1)];
    if (copy !== undefined) calls.lookUp(copy, entry);
    else {
      add(this.#requests, this.table.slotOf(entry.pathHash), 1);
      super.locate(entry, calls, isWrite);
    }
  }

  removed(entry: Entry): void {
    this.#reads.delete(entry);
    this.#copies.delete(entry);
  }

  balance(load: Tally): void {
    this.#moveSlots();
    this.#copyHotFiles(load.resized(this.table.servers));
    this.#requests.clear();
    this.#reads.clear();
  }

  override resize(servers: number): void {
    super.resize(servers);
    this.#copies.clear();
  }

  override routingBytes(): number {
    let bytes = super.routingBytes();
    for (const [entry, copies] of this.#copies)
      bytes += pathBytesOf(entry) + copies.length * SERVER_BYTES;
    return bytes;
  }

  #moveSlots(): void {
    const { owners, servers } = this.table;
    const load = new Tally(servers);
    for (const [slot, owner] of owners.entries()) {
      const smoothed =
        (1 - SMOOTHING) * (this.#slotLoads.get(slot) ?? 0) +
        SMOOTHING * (this.#requests.get(slot) ?? 0);
      this.#slotLoads.set(slot, smoothed);
      load.add(owner, smoothed);
    }
    if (load.imbalance <= OVERLOAD) return;
    const fair = load.mean;
    for (const [slot, amount] of [...this.#slotLoads].sort((left, right) => right[1] - left[1])) {
      const from = owners[slot] as number;
      const to = load.lightest();
      if (amount === 0 || amount > load.of(from) - fair || amount > fair - load.of(to)) continue;
      owners[slot] = to;
      load.shift(amount, from, to);
    }
  }

  #copyHotFiles(load: Tally): void {
    const limit = load.mean * HOT_PART;
    this.#copies.clear();
    for (const [entry, reads] of this.#reads) {
      if (reads <= limit) continue;
      const copies = [...load.counts.keys()]
        .filter((server) => server !== this.serverOf(entry))
        .sort((left, right) => load.of(left) - load.of(right))
        .slice(0, Math.floor(reads / limit));
      for (const server of copies) load.add(server, reads / (copies.length + 1));
      this.#copies.set(entry, copies);
    }
  }
}
