import { within } from '../../core/environment.ts';
import { renewLeases } from '../../core/protocol/listing-operations.ts';
import type { CacheEntry } from '../../core/routing/lease-cache.ts';
import type { Cluster } from './cluster.ts';

/** A slot lease that is used with less than this left is renewed in the background. */
const EARLY_MS = 500;
/**
 * For this long, one call to a server stands for all its slots. No longer, since that call's own
 * slot may not be served.
 */
const SHARED_MS = 250;

type Tier = keyof typeof renewLeases;

/** Renews the slot leases of lasting results as they are used, with one call for each server. */
export class Renewals {
  readonly #cluster: Cluster;
  /** By tier and slot. */
  readonly #underWay = new Map<string, Promise<void>>();
  /** By server. They never fail. */
  readonly #recent = new Map<string, { sentAt: number; done: Promise<void> }>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Undefined if the entry is valid now. Otherwise it is valid or gone once this resolves. */
  keepAlive(entry: CacheEntry, tier: Tier, slot: number): Promise<void> | undefined {
    const now = this.#now();
    if (entry.validUntil - now > EARLY_MS) return undefined;
    for (const [server, { sentAt }] of this.#recent)
      if (now - sentAt >= SHARED_MS) this.#recent.delete(server);
    const shared = this.#recent.get(this.#serverOf(tier, slot))?.done;
    if (entry.validUntil <= now) return this.#revive(entry, tier, slot, shared);
    if (!shared) void this.#renew(tier, slot);
    return undefined;
  }

  async #revive(
    { slotLease }: CacheEntry,
    tier: Tier,
    slot: number,
    shared: Promise<void> | undefined,
  ): Promise<void> {
    const { cache, environment } = this.#cluster;
    const isLapsed = (): boolean => slotLease.until <= this.#now();
    if (shared) await within(environment.clock, SHARED_MS, shared);
    if (isLapsed()) await this.#renew(tier, slot);
    // The rest of its slot lease goes too, or each entry would cost a renewal of its own.
    if (isLapsed()) cache.forget(slotLease.id);
  }

  #renew(tier: Tier, slot: number): Promise<void> {
    const { cache, router } = this.#cluster;
    const key = `${tier} ${slot}`;
    const earlier = this.#underWay.get(key);
    if (earlier) return earlier;
    const sentAt = this.#now();
    const call = cache
      .renew(() => router.call(renewLeases[tier], { slot }))
      .finally(() => this.#underWay.delete(key));
    this.#underWay.set(key, call);
    this.#recent.set(this.#serverOf(tier, slot), { sentAt, done: call.catch(() => {}) });
    return call;
  }

  #serverOf(tier: Tier, slot: number): string {
    return this.#cluster.table(tier).slots[slot]?.primary ?? '';
  }

  #now(): number {
    return this.#cluster.environment.clock.monotonicMs();
  }
}
