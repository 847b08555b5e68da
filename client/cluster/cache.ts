import type { Clock } from '../../core/environment.ts';
import { fromFailure } from '../../core/errors.ts';
import type { Leased, Recall, Renewal } from '../../core/protocol/lease.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import { type CacheEntry, LeaseCache } from '../../core/routing/lease-cache.ts';

/**
 * - `repeated`: asks for a lease on a key's second use, so that one pass over many files costs the
 *   servers nothing.
 * - `eager`: asks at once.
 * - `fresh`: like `repeated`, but always goes to the server.
 * - `none`: neither reads nor fills the cache.
 */
export type Caching = 'repeated' | 'eager' | 'fresh' | 'none';

/**
 * How long something may be believed, and the topics whose recall ends that. An `Answer` is one.
 */
export interface Validity {
  readonly validUntil: number;
  readonly topics: string[];
}

export const NEVER_VALID: Validity = { validUntil: 0, topics: [] };

/**
 * A reply, and a way to cache it or parts of it, if it came with a lease. A part may rest on fewer
 * topics.
 */
export interface Fetched<Result> {
  reply: Leased<Result>;
  keep(key: string, part: object, topics?: string[]): CacheEntry | undefined;
}

/** A result, or that a name is absent, and for how long it may be believed. */
export class Answer<Result> {
  readonly #reply: Leased<Result>;
  readonly #entry: CacheEntry | undefined;

  constructor(reply: Leased<Result>, entry?: CacheEntry) {
    this.#reply = reply;
    this.#entry = entry;
  }

  get failed(): boolean {
    return Boolean(this.#reply.failure);
  }

  /** Throws if the answer is an error. It may be shared, so it must not be changed. */
  get result(): Result {
    if (this.#reply.failure) throw fromFailure(this.#reply.failure);
    return this.#reply.result as Result;
  }

  /**
   * On the monotonic clock. It is in the past if there is no lease, and as soon as the lease is
   * recalled.
   */
  get validUntil(): number {
    return this.#entry?.validUntil ?? 0;
  }

  /** Whoever keeps a copy elsewhere must drop it when one of these is recalled. */
  get topics(): string[] {
    return this.#entry?.topics ?? [];
  }
}

export interface Caller {
  call<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Result>;
  callLeased<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Leased<Result>>;
}

/** A client's cache of paths, attributes and extents. */
export class ClientCache {
  /** Set by a mount. The writer that caused the recall waits for it. */
  onRecall: ((recall: Recall) => Promise<void>) | undefined;
  readonly #leases: LeaseCache;
  readonly #caller: Caller;
  #closed = false;

  constructor(clock: Clock, caller: Caller, maxBytes: number) {
    this.#leases = new LeaseCache(clock, maxBytes);
    this.#caller = caller;
  }

  peek<Result>(key: string): Answer<Result> | undefined {
    const entry = this.#closed ? undefined : this.#leases.get<Leased<Result>>(key);
    return entry && new Answer(entry.value, entry);
  }

  /** What was kept under a lasting lease. It may need a renewal before it can be believed. */
  lasting<Value>(key: string): CacheEntry<Value> | undefined {
    return this.#closed ? undefined : this.#leases.getLasting<Value>(key);
  }

  async renew(call: () => Promise<Renewal[]>): Promise<void> {
    const ticket = this.#leases.ticket();
    this.#leases.renew(ticket, await call());
  }

  /** Drops what rests on a slot lease that has lapsed. */
  forget(tenancy: string): void {
    this.#leases.recall([tenancy]);
  }

  has(key: string): boolean {
    return this.#leases.has(key);
  }

  /** `key` must differ whenever the answer could. */
  async read<Args, Result>(
    operation: Operation<Args, Result>,
    args: Args,
    key: string,
    caching: Caching,
  ): Promise<Answer<Result>> {
    const cached =
      caching === 'repeated' || caching === 'eager' ? this.peek<Result>(key) : undefined;
    if (cached) return cached;
    const { reply, keep } = await this.fetch(operation, args, key, caching);
    return new Answer(reply, keep(key, reply));
  }

  /** Always asks the server. */
  async fetch<Args, Result>(
    operation: Operation<Args, Result>,
    args: Args,
    key: string,
    caching: Caching,
  ): Promise<Fetched<Result>> {
    if (caching === 'eager' || (caching !== 'none' && this.#leases.admits(key)))
      return this.lease(() => this.#caller.callLeased(operation, args));
    return {
      reply: { result: await this.#caller.call(operation, args), lease: null },
      keep: () => undefined,
    };
  }

  async lease<Result>(call: () => Promise<Leased<Result>>): Promise<Fetched<Result>> {
    const ticket = this.#leases.ticket();
    const reply = await call();
    const { lease } = reply;
    if (!lease) return { reply, keep: () => undefined };
    return {
      reply,
      keep: (key, part, topics) =>
        this.#leases.put(
          ticket,
          key,
          part,
          topics ? { ...lease, topics: [...topics, lease.tenancy] } : lease,
        ),
    };
  }

  close(): void {
    this.#closed = true;
  }

  async recall(recall: Recall): Promise<void> {
    this.#leases.recall(recall.topics);
    await this.onRecall?.(recall);
  }
}
