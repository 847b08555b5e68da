import { unpackDetails } from '../../core/protocol/journal-operations.ts';
import { fileGroupTopic } from '../../core/protocol/lease.ts';
import type { ListedShard } from '../../core/protocol/listing-operations.ts';
import type {
  DirectoryContents,
  File,
  Found,
  ListedEntry,
} from '../../core/protocol/mds-operations.ts';
import {
  countOf,
  type EntryRecord,
  entryAt,
  findEntry,
  type PackedEntries,
  positionOf,
} from '../../core/protocol/packed-entries.ts';
import type { CacheEntry } from '../../core/routing/lease-cache.ts';
import type { Validity } from './cache.ts';

/** Every lookup makes some, and an object literal with a getter is slow to make. */
class PartValidity implements Validity {
  readonly topics: string[];
  readonly #cached: CacheEntry<ListedShard>;

  constructor(cached: CacheEntry<ListedShard>, topic: string) {
    this.topics = [topic, cached.slotLease.id];
    this.#cached = cached;
  }

  get validUntil(): number {
    return this.#cached.validUntil;
  }
}

/** A directory's only shard, as the cache has it. */
export class Listing {
  readonly id: number;
  readonly contents: DirectoryContents;
  /** Null if it has only the directory's size and times. Nothing may then be looked up in it. */
  readonly entries: PackedEntries | null;
  readonly #cached: CacheEntry<ListedShard>;

  constructor(id: number, cached: CacheEntry<ListedShard>) {
    this.id = id;
    this.contents = cached.value.contents;
    this.entries = cached.value.entries;
    this.#cached = cached;
  }

  /** Of its names, size and times. */
  get ofNames(): Validity {
    return this.#validity(this.#cached.topics[0] as string);
  }

  ofFile(id: number): Validity {
    return this.#validity(fileGroupTopic(id));
  }

  find(hash: number, name: Buffer): EntryRecord | undefined {
    return findEntry(this.#packed, hash, ([other]) => other.equals(name));
  }

  /** The file with this id, if a name with this hash leads to it and its details came along. */
  file(hash: number, id: number): File | undefined {
    const record = findEntry(
      this.#packed,
      hash,
      ([, type, other]) => other === id && type !== 'directory',
    );
    const found = record && this.describe(record);
    return found && 'attributes' in found ? found : undefined;
  }

  /** For any entry but a directory's. */
  describe([, , id, grant, details, target = null]: EntryRecord): Found {
    const granted = { id, grant: grant as Buffer, directory: this.id };
    return details ? { ...granted, ...unpackDetails(details), target } : granted;
  }

  listFrom(hash: number): ListedEntry[] {
    const entries: ListedEntry[] = [];
    const count = countOf(this.#packed);
    for (let at = positionOf(this.#packed, hash); at < count; at++) {
      const [name, type, id] = entryAt(this.#packed, at);
      entries.push({ name, type, id });
    }
    return entries;
  }

  /** The regular files among up to `limit` entries from this hash on, and then from the start. */
  *filesAround(hash: number, limit: number): Generator<File> {
    const count = countOf(this.#packed);
    const first = positionOf(this.#packed, hash);
    for (let step = 0; step < Math.min(count, limit); step++) {
      const record = entryAt(this.#packed, (first + step) % count);
      const [, type, , , details] = record;
      if (type === 'file' && details) yield this.describe(record) as File;
    }
  }

  get #packed(): PackedEntries {
    return this.entries as PackedEntries;
  }

  /**
   * The cache drops the whole listing when any of its topics is recalled. The server keeps its
   * promise on the others, so a copy of one answer need follow only its own.
   */
  #validity(topic: string): Validity {
    return new PartValidity(this.#cached, topic);
  }
}
