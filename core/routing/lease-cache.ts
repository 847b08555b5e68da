import { decodeTrusted, encode } from '../codec.ts';
import type { Clock } from '../environment.ts';
import type { Lease, Renewal } from '../protocol/lease.ts';

/** A lease is given up a tenth early, for clocks that run at unequal rates. */
const TRUSTED_PART = 0.9;
const MAX_RECENT_RECALLS = 4096;
/** What an entry is taken to weigh, apart from its key and value. */
const ENTRY_BYTES = 1024;

interface SlotLease {
  id: string;
  until: number;
  entries: number;
}

export class CacheEntry<Value = unknown> {
  readonly value: Value;
  readonly topics: string[];
  readonly slotLease: SlotLease;
  readonly bytes: number;
  /** When its own lease ends, on the monotonic clock. */
  until: number;
  /** Rises with its place in the order of use. */
  rank = 0;

  constructor(value: Value, topics: string[], slotLease: SlotLease, until: number, bytes: number) {
    this.value = value;
    this.topics = topics;
    this.slotLease = slotLease;
    this.until = until;
    this.bytes = bytes;
  }

  /** In the past once it has been recalled. */
  get validUntil(): number {
    return Math.min(this.until, this.slotLease.until);
  }
}

/** Taken before a request is sent, since a recall can overtake the reply. */
export interface Ticket {
  sentAt: number;
  recalls: number;
}

/** Results held under leases, for clients and readers alike. The least recently used goes first. */
export class LeaseCache {
  readonly #clock: Clock;
  readonly #maxBytes: number;
  readonly #entries = new Map<string, CacheEntry>();
  readonly #keysByTopic = new Map<string, Set<string>>();
  readonly #slotLeases = new Map<string, SlotLease>();
  /** Keys that were seen once, without values. A scan passes through here and evicts nothing. */
  readonly #seen = new Set<string>();
  readonly #recalledAt = new Map<string, number>();
  #recalls = 0;
  #forgottenRecalls = 0;
  #bytes = 0;
  #ranks = 0;

  constructor(clock: Clock, maxBytes: number) {
    this.#clock = clock;
    this.#maxBytes = maxBytes;
  }

  get<Value>(key: string): CacheEntry<Value> | undefined {
    return this.has(key) ? this.getLasting(key) : undefined;
  }

  /** Even if its slot lease has lapsed, which a renewal may undo. */
  getLasting<Value>(key: string): CacheEntry<Value> | undefined {
    const entry = this.#entries.get(key);
    if (!entry) return undefined;
    // A Map slows down when one key is deleted and set over and over, so the most recent entries
    // stay where they are.
    if (this.#ranks - entry.rank >= this.#entries.size / 16) {
      this.#entries.delete(key);
      this.#append(key, entry);
    }
    return entry as CacheEntry<Value>;
  }

  /** Unlike `get`, it does not count as a use. */
  has(key: string): boolean {
    return (this.#entries.get(key)?.validUntil ?? 0) > this.#clock.monotonicMs();
  }

  /** True from a key's second use on. */
  admits(key: string): boolean {
    if (this.#entries.has(key) || this.#seen.has(key)) return true;
    this.#remember(key);
    return false;
  }

  ticket(): Ticket {
    return { sentAt: this.#clock.monotonicMs(), recalls: this.#recalls };
  }

  /** Undefined if the lease was recalled before it arrived. */
  put<Value>(
    ticket: Ticket,
    key: string,
    value: Value,
    lease: Lease,
  ): CacheEntry<Value> | undefined {
    const overtaken = (topic: string): boolean =>
      (this.#recalledAt.get(topic) ?? this.#forgottenRecalls) > ticket.recalls;
    if (lease.topics.some(overtaken)) return undefined;
    const slotLease = this.#slotLeases.get(lease.tenancy) ?? {
      id: lease.tenancy,
      until: 0,
      entries: 0,
    };
    this.#slotLeases.set(slotLease.id, slotLease);
    slotLease.until = Math.max(slotLease.until, ticket.sentAt + lease.tenancyMs * TRUSTED_PART);
    slotLease.entries++;
    this.#drop(key);
    this.#seen.delete(key);
    // Decoded anew, since the bytes in a reply are slices that would keep whole socket buffers
    // alive.
    const bytes = Buffer.from(encode(value));
    const until = ticket.sentAt + lease.leaseMs * TRUSTED_PART;
    const entry = new CacheEntry(
      decodeTrusted<Value>(bytes),
      lease.topics,
      slotLease,
      until,
      ENTRY_BYTES + key.length + 2 * bytes.length,
    );
    this.#append(key, entry);
    this.#bytes += entry.bytes;
    for (const topic of lease.topics)
      this.#keysByTopic.set(topic, (this.#keysByTopic.get(topic) ?? new Set()).add(key));
    for (const oldest of this.#bytes > this.#maxBytes ? this.#entries.keys() : []) {
      if (this.#bytes <= this.#maxBytes) break;
      this.#drop(oldest);
    }
    return entry;
  }

  /** A recall that overtakes the reply drops its entries, and those stay dropped. */
  renew({ sentAt }: Ticket, renewals: Renewal[]): void {
    for (const [tenancy, tenancyMs] of renewals) {
      const slotLease = this.#slotLeases.get(tenancy);
      if (slotLease) slotLease.until = Math.max(slotLease.until, sentAt + tenancyMs * TRUSTED_PART);
    }
  }

  recall(topics: string[]): void {
    if (this.#recalledAt.size > MAX_RECENT_RECALLS) {
      this.#recalledAt.clear();
      this.#forgottenRecalls = this.#recalls;
    }
    this.#recalls++;
    for (const topic of topics) {
      this.#recalledAt.set(topic, this.#recalls);
      for (const key of this.#keysByTopic.get(topic) ?? []) {
        this.#drop(key);
        this.#remember(key);
      }
    }
  }

  #append(key: string, entry: CacheEntry): void {
    entry.rank = ++this.#ranks;
    this.#entries.set(key, entry);
  }

  #remember(key: string): void {
    this.#seen.add(key);
    // A key weighs about a fifth of an entry.
    if (this.#seen.size <= this.#maxBytes / ENTRY_BYTES) return;
    const [oldest] = this.#seen;
    this.#seen.delete(oldest as string);
  }

  #drop(key: string): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    entry.until = 0;
    this.#entries.delete(key);
    this.#bytes -= entry.bytes;
    if (--entry.slotLease.entries === 0) this.#slotLeases.delete(entry.slotLease.id);
    for (const topic of entry.topics) {
      const keys = this.#keysByTopic.get(topic);
      if (keys?.delete(key) && keys.size === 0) this.#keysByTopic.delete(topic);
    }
  }
}
