import { renewLeases } from '../../core/protocol/listing-operations.ts';
import type { CacheEntry } from '../../core/routing/lease-cache.ts';
import type { Cluster } from './cluster.ts';

/** A slot lease that is used with less than this left is renewed in the background. */
const EARLY_MS = 500;
/** A primary whose own lease is running out gives short ones, and asking again would not help. */
const MIN_GAP_MS = 250;

type Tier = keyof typeof renewLeases;

/** Renews the slot leases of lasting results as they are used, with one call for each server. */
export class Renewals {
  readonly #cluster: Cluster;
  /** By server: the last call, and whether it is still under way. */
  readonly #calls = new Map<string, { sentAt: number; done: Promise<void> | undefined }>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Undefined if the entry is valid now. Otherwise it is valid or gone once this resolves. */
  keepAlive(entry: CacheEntry, tier: Tier, slot: number): Promise<void> | undefined {
    const { cache, environment } = this.#cluster;
    const now = environment.clock.monotonicMs();
    if (entry.validUntil - now > EARLY_MS) return undefined;
    const server = this.#cluster.table(tier).slots[slot]?.primary ?? '';
    const last = this.#calls.get(server);
    if (entry.validUntil > now) {
      if (!last || (!last.done && now - last.sentAt > MIN_GAP_MS))
        this.#renew(server, tier, slot).catch(() => {});
      return undefined;
    }
    return (last?.done ?? this.#renew(server, tier, slot)).then(() => {
      // The rest of its slot lease goes too, or each entry would cost a renewal of its own.
      if (entry.slotLease.until <= environment.clock.monotonicMs())
        cache.forget(entry.slotLease.id);
    });
  }

  #renew(server: string, tier: Tier, slot: number): Promise<void> {
    const { cache, environment, router } = this.#cluster;
    const sentAt = environment.clock.monotonicMs();
    for (const [other, call] of this.#calls)
      if (!call.done && sentAt - call.sentAt > MIN_GAP_MS) this.#calls.delete(other);
    const done = cache
      .renew(() => router.call(renewLeases[tier], { slot }))
      .finally(() => this.#calls.set(server, { sentAt, done: undefined }));
    this.#calls.set(server, { sentAt, done });
    return done;
  }
}
