import { hashId } from '../../core/filesystem/placement.ts';
import type { Calls } from '../model/calls.ts';
import { Column } from '../model/column.ts';
import { Tally } from '../model/server-counts.ts';
import { SERVER_BYTES, type Setting, type Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { SlotTable } from './slot-table.ts';

export const BUCKET_ENTRIES = 256;

interface Bucket {
  number: number;
  server: number;
  entries: number;
}

/**
 * DPCH (Cai et al.) and Li, Yang and Zhou: directories fill buckets in turn, and an index says
 * which are whose.
 */
export class Buckets implements Strategy {
  readonly ancestors = 'index';
  /** Without it, a bucket goes to the server that has the fewest. */
  readonly #table: SlotTable | undefined;
  readonly #buckets: Bucket[] = [];
  readonly #numbers: Column;
  /** By directory: the bucket that it last wrote to. */
  readonly #latest: Column;
  /** The servers of the directories that have more than one bucket, in order of first use. */
  readonly #spread = new Map<Entry, Set<number>>();
  #held: Tally;

  constructor({ tree, servers, slots }: Setting, placement: 'hash' | 'lightest') {
    this.#table = placement === 'hash' ? new SlotTable(slots, servers) : undefined;
    this.#numbers = new Column(tree, Uint32Array);
    this.#latest = new Column(tree, Uint32Array);
    this.#held = new Tally(servers);
    this.#open();
    for (const directory of [tree.root, ...tree.directories()])
      for (const entry of directory.list()) this.added(entry);
  }

  serverOf(entry: Entry): number {
    return this.#bucketOf(entry).server;
  }

  /** The index has no file names, so the directory's servers are asked in turn. */
  locate(entry: Entry, calls: Calls): void {
    const own = this.serverOf(entry);
    for (const server of this.#spread.get(entry.parent) ?? []) {
      if (server === own) break;
      calls.send(server);
    }
    calls.lookUp(own, entry);
  }

  added(entry: Entry): void {
    const { parent } = entry;
    const latest = this.#buckets[this.#latest.get(parent) - 1];
    const bucket =
      [latest, this.#buckets.at(-1)].find((each) => each && each.entries < BUCKET_ENTRIES) ??
      this.#open();
    bucket.entries++;
    this.#numbers.set(entry, bucket.number);
    this.#latest.set(parent, bucket.number + 1);
    if (latest && latest !== bucket)
      this.#spread.set(
        parent,
        (this.#spread.get(parent) ?? new Set([latest.server])).add(bucket.server),
      );
  }

  removed(entry: Entry): void {
    this.#bucketOf(entry).entries--;
    this.#latest.set(entry, 0);
    this.#spread.delete(entry);
  }

  renamed(entry: Entry, formerParent: Entry): void {
    if (entry.parent === formerParent) return;
    this.#bucketOf(entry).entries--;
    this.added(entry);
  }

  resize(servers: number): void {
    this.#table?.resize(servers);
    this.#held = this.#held.resized(servers);
    for (const bucket of this.#buckets)
      if (this.#table || bucket.server >= servers) this.#place(bucket);
    for (const directory of this.#spread.keys())
      this.#spread.set(
        directory,
        new Set([...directory.list()].map((entry) => this.serverOf(entry))),
      );
  }

  routingBytes(): number {
    return this.#table?.bytes ?? this.#buckets.length * SERVER_BYTES;
  }

  #bucketOf(entry: Entry): Bucket {
    return this.#buckets[this.#numbers.get(entry)] as Bucket;
  }

  #open(): Bucket {
    const bucket = { number: this.#buckets.length, server: 0, entries: 0 };
    this.#buckets.push(bucket);
    this.#place(bucket);
    return bucket;
  }

  #place(bucket: Bucket): void {
    bucket.server = this.#table?.serverOf(hashId(bucket.number, 0)) ?? this.#held.lightest();
    this.#held.add(bucket.server);
  }
}
