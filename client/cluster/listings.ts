import { readersOf } from '../../core/cluster/table.ts';
import { hasCode } from '../../core/errors.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import { groupBy } from '../../core/group-by.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import { MAX_LISTED_ENTRIES } from '../../core/protocol/journal-operations.ts';
import {
  type ListedShard,
  readDirectories,
  readShards,
} from '../../core/protocol/listing-operations.ts';
import type { Access } from '../../core/protocol/mds-operations.ts';
import type { CacheEntry } from '../../core/routing/lease-cache.ts';
import { Answer, type Validity } from './cache.ts';
import type { Cluster } from './cluster.ts';
import { Guesses } from './guesses.ts';
import { Listing } from './listing.ts';
import { Renewals } from './renewals.ts';

// Whole directories under lasting leases.
//
// A directory is two results in the cache: its row from the index, and its *listing* from its MDS,
// with the names and the files' attributes. A miss asks the index for the row, and for those that a
// walk would come to next: the directories below it, and then the *frontier*, which is the
// subdirectories that earlier listings named. One call to each of their slots brings the listings.
//
// Nothing here is ever needed. Where a directory is split, hot, delegated, changing or too large,
// the caller gets nothing, and asks for the one name as it would have without this.

/** A listing comes with its entries at once if they are this few. */
const FIRST_ENTRIES = 256;
/** A larger one is fetched when it is listed, or once it has had a lookup for each so many. */
const ENTRIES_PER_LOOKUP = 64;
const MAX_GUESSES = 127;
const CREDIT = { first: 4, most: 512, perHit: 4, perMiss: 1 / 2 };
const MAX_FRONTIER = 8192;
const MAX_TRACKED = 4096;
/** A directory that could not be had is not asked for in this long, and longer each time. */
const REST_MS = { first: 50, growth: 2, longest: 3000 };
/** A directory's grant lasts half as long again. */
const GRANT_MS = 60_000;

interface Row {
  directory: Directory;
  askedAt: number;
}

type HeldShard = ListedShard & { slot: number };

export interface ListedDirectory {
  directory: Directory;
  ofRow: Validity;
  listing: Listing;
}

export interface ListingOptions {
  /** What the files' grants allow. With none, nothing is listed. */
  access: Access;
  /** False for a directory that this client is changing. */
  isWorthFetching(directory: number): boolean;
}

const rowKey = (id: number): string => `row ${id}`;
const listingKey = (id: number): string => `listing ${id}`;

export class Listings {
  readonly #cluster: Cluster;
  readonly #options: ListingOptions;
  readonly #renewals: Renewals;
  readonly #guesses = new Guesses<number>(CREDIT);
  /** The next to be walked is last. */
  readonly #frontier: number[] = [];
  readonly #fetching = new Map<number, Promise<void>>();
  readonly #rests = new Map<number, { until: number; ms: number }>();
  /** By directory: the lookups that found its listing without entries. */
  readonly #lookups = new Map<number, number>();

  constructor(cluster: Cluster, options: ListingOptions) {
    this.#cluster = cluster;
    this.#options = options;
    this.#renewals = new Renewals(cluster);
  }

  /** With its entries, if the cache can answer at once. */
  peek(id: number): Listing | undefined {
    const listing = this.#listing(id);
    return listing?.entries ? listing : undefined;
  }

  /** `peek`, after a renewal if that is all it takes. */
  async held(id: number): Promise<Listing | undefined> {
    await this.#renewListing(id);
    return this.peek(id);
  }

  /** With its entries, if those are worth fetching for one more name. */
  async forLookup(id: number): Promise<Listing | undefined> {
    const { listing } = (await this.#obtain(id, FIRST_ENTRIES)) ?? {};
    if (!listing || listing.entries) return listing;
    if (this.#lookups.size === MAX_TRACKED) this.#lookups.clear();
    const lookups = (this.#lookups.get(id) ?? 0) + 1;
    this.#lookups.set(id, lookups);
    if (listing.contents.entries > FIRST_ENTRIES + lookups * ENTRIES_PER_LOOKUP) return undefined;
    this.#lookups.delete(id);
    return this.forListing(id);
  }

  /** With its entries. */
  async forListing(id: number): Promise<Listing | undefined> {
    const { listing } = (await this.#obtain(id, MAX_LISTED_ENTRIES)) ?? {};
    return listing?.entries ? listing : undefined;
  }

  /** All that the directory's attributes are made of. */
  forAttributes(id: number): Promise<ListedDirectory | undefined> {
    return this.#obtain(id, FIRST_ENTRIES);
  }

  #now(): number {
    return this.#cluster.environment.clock.monotonicMs();
  }

  #valid<Value>(key: string): CacheEntry<Value> | undefined {
    const entry = this.#cluster.cache.lasting<Value>(key);
    return entry && entry.validUntil > this.#now() ? entry : undefined;
  }

  #listing(id: number): Listing | undefined {
    const cached = this.#valid<HeldShard>(listingKey(id));
    return cached && new Listing(id, cached);
  }

  #renewListing(id: number): Promise<void> | undefined {
    const cached = this.#cluster.cache.lasting<HeldShard>(listingKey(id));
    return cached && this.#renewals.keepAlive(cached, 'mds', cached.value.slot);
  }

  #renewRow(id: number): Promise<void> | undefined {
    const cached = this.#cluster.cache.lasting(rowKey(id));
    return cached && this.#renewals.keepAlive(cached, 'index', 0);
  }

  /** Whether fetching it with that limit would bring more than the cache has. */
  #lacksListing(id: number, maxEntries: number): boolean {
    const listing = this.#listing(id);
    if (!listing) return true;
    return !listing.entries && maxEntries > FIRST_ENTRIES && listing.contents.entries <= maxEntries;
  }

  /** A listing counts only with its row, which says that the directory is still within reach. */
  #find(id: number, maxEntries: number): ListedDirectory | undefined {
    const ofRow = this.#valid<Row>(rowKey(id));
    const listing = this.#lacksListing(id, maxEntries) ? undefined : this.#listing(id);
    return ofRow && listing && { directory: ofRow.value.directory, ofRow, listing };
  }

  async #obtain(id: number, maxEntries: number): Promise<ListedDirectory | undefined> {
    const renewals = [this.#renewRow(id), this.#renewListing(id)];
    if (renewals.some(Boolean)) await Promise.all(renewals);
    let found = this.#find(id, maxEntries);
    while (!found && this.#fetching.has(id)) {
      await this.#fetching.get(id);
      found = this.#find(id, maxEntries);
    }
    if (!(found || this.#mayFetch(id))) return undefined;
    this.#guesses.used(id, found !== undefined);
    if (found) return found;
    const fetched = this.#fetch(id, maxEntries);
    this.#track([id], fetched);
    // The single call would wait as long again.
    await fetched.catch((error) => {
      if (hasCode(error, 'ETIMEDOUT', 'ESHUTDOWN')) throw error;
    });
    found = this.#find(id, maxEntries);
    if (!found) this.#rest(id);
    return found;
  }

  #rest(id: number): void {
    const now = this.#now();
    const last = this.#rests.get(id);
    const isAgain = last && now - last.until < REST_MS.longest;
    const ms = isAgain ? Math.min(REST_MS.longest, last.ms * REST_MS.growth) : REST_MS.first;
    if (this.#rests.size === MAX_TRACKED) this.#rests.clear();
    this.#rests.set(id, { until: now + ms, ms });
  }

  #mayFetch(id: number): boolean {
    const { router, atMs } = this.#cluster;
    return (
      this.#options.access !== 0 &&
      atMs === undefined &&
      router.allows(readDirectories) &&
      router.allows(readShards) &&
      (this.#rests.get(id)?.until ?? 0) <= this.#now() &&
      // Its primary would have to recall every reader's clients itself.
      readersOf(this.#cluster.table('mds'), id).length === 0 &&
      this.#options.isWorthFetching(id)
    );
  }

  /** Has others wait for the work instead of asking for these too. */
  #track(ids: number[], work: Promise<unknown>): void {
    const done: Promise<void> = work
      .catch(() => {})
      .then(() => {
        for (const id of ids) if (this.#fetching.get(id) === done) this.#fetching.delete(id);
      });
    for (const id of ids) this.#fetching.set(id, done);
  }

  #isMissing(id: number): boolean {
    return !(this.#fetching.has(id) || this.#cluster.cache.lasting(listingKey(id)));
  }

  async #fetch(id: number, maxEntries: number): Promise<void> {
    const known = this.#valid<Row>(rowKey(id))?.value;
    const isUsable =
      known && (this.#now() - known.askedAt < GRANT_MS || this.#slotOf(known.directory) < 0);
    const rows = isUsable ? [known.directory] : await this.#fetchRows(id);
    const isWanted = (row: Directory): boolean =>
      row.id === id
        ? this.#lacksListing(id, maxEntries)
        : this.#isMissing(row.id) && this.#mayFetch(row.id);
    const bySlot = groupBy(rows.filter(isWanted), (row) => this.#slotOf(row));
    let wanted: Promise<void> | undefined;
    for (const [slot, directories] of bySlot) {
      if (slot < 0) continue;
      const shards = directories.map(({ id: other, grant }) => ({
        id: other,
        grant,
        maxEntries: other === id ? maxEntries : FIRST_ENTRIES,
      }));
      const fetched = this.#fetchShards(slot, shards);
      const guesses = shards.map((shard) => shard.id).filter((other) => other !== id);
      this.#track(guesses, fetched);
      if (guesses.length < shards.length) wanted = fetched;
    }
    await wanted;
  }

  /** -1 if it has several shards. */
  #slotOf(directory: Directory): number {
    const [shard, second] = shardsOf(directory, this.#cluster.table('mds').slots.length);
    return shard && !second ? shard.slot : -1;
  }

  async #fetchRows(id: number): Promise<Directory[]> {
    const cluster = this.#cluster;
    const guesses = Math.min(MAX_GUESSES, this.#guesses.allowed);
    const ids = [id];
    while (ids.length <= guesses && this.#frontier.length > 0) {
      const next = this.#frontier.pop() as number;
      if (!ids.includes(next) && this.#isMissing(next)) ids.push(next);
    }
    const askedAt = this.#now();
    const { reply, keep } = await cluster.cache.lease(() =>
      cluster.callLeased(readDirectories, { ids, limit: 1 + guesses }),
    );
    const rows = new Answer(reply).result.map(({ value: directory, topics }) => {
      keep(rowKey(directory.id), { directory, askedAt } satisfies Row, topics);
      return directory;
    });
    const fetched = new Set(rows.map((row) => row.id));
    // Those that the limit cut off are still to come.
    if (rows.length > guesses) this.#extendFrontier(ids.filter((other) => !fetched.has(other)));
    this.#guesses.made([...fetched].filter((other) => other !== id));
    return rows;
  }

  async #fetchShards(
    slot: number,
    shards: { id: number; grant: Buffer; maxEntries: number }[],
  ): Promise<void> {
    const cluster = this.#cluster;
    const { reply, keep } = await cluster.cache.lease(() =>
      cluster.callLeased(readShards, { slot, shards, access: this.#options.access }),
    );
    const parts = new Answer(reply).result;
    for (const [position, { id }] of shards.entries()) {
      const part = parts[position];
      if (part) keep(listingKey(id), { ...part.value, slot } satisfies HeldShard, part.topics);
    }
    const below = parts.flatMap((part) => part?.value.entries?.subdirectories ?? []);
    this.#extendFrontier(below.filter((id) => this.#isMissing(id)));
  }

  /** They are in the order of a walk. */
  #extendFrontier(ids: number[]): void {
    for (const id of ids.toReversed()) this.#frontier.push(id);
    this.#frontier.splice(0, Math.max(0, this.#frontier.length - MAX_FRONTIER));
  }
}
