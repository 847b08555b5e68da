import type { Clock } from '../../../core/environment.ts';
import { invariant } from '../../../core/errors.ts';
import {
  isExclusiveTopic,
  type Lease,
  type LeaseRequest,
  MAX_LEASE_MS,
  type Renewal,
} from '../../../core/protocol/lease.ts';
import type { Peer } from '../../../core/wire/acceptor.ts';
import {
  isForgettable,
  type Renewer,
  type Scope,
  SLOT_LEASE_MARK,
  type SlotLease,
  SlotLeases,
} from './slot-leases.ts';
import { LEASE_MS } from './timing.ts';

// Leases on what clients cache.
//
// A read names the *topics* that its result depends on, mostly keys of rows, and is granted a lease
// on them in the same synchronous step, so no write can come between the two. A write names the
// topics that it changes. If anyone has a lease on one, the write is dropped, the holders are sent
// a recall, and the write runs again when they have let go (`Recalling` in write-batch.ts).
//
// A cached result is good while two things last. Its own lease may be long. The holder's *slot
// lease* is short, and every leased reply from the slot renews it. So a live holder keeps many
// results for one call every few seconds, and a dead one delays a writer by 2 s at most.
//
// A *lasting* lease has no end of its own. Its slot lease is one apart, which belongs to one term of
// the primary, and which the holder may renew at any time in that term, even after it has lapsed.
// That is safe because a lapsed holder is still sent every recall, on the connection that the renewal
// comes back on. To forget lasting grants, the server *retires* their slot lease: it renews it no
// more, and waits until it has lapsed.
//
// A grant is in one of these states:
//
//   live      The holder may answer from its cache. Reading again extends it.
//   recalled  The recall is on its way. Writers wait, and nobody is granted the topic.
//   over      The holder has answered or said goodbye, or one of the two leases has run out.
//
// Invariants, asserted below:
//
//   - A slot lease never outlasts the lease that the primary has from its followers.
//   - A grant that is being recalled is never extended.
//
// Why a cache is never stale: a holder counts both leases from before it sent its request, so by
// its clock they end sooner than they do here. A write takes effect only in a step that finds no
// grant to wait for. Leases live in memory, and a failover forgets them; but by the first invariant
// they have all run out when a successor may start. A server that hands a slot over recalls its
// leases before it says so, and one that has crashed leads nothing for a lease's time (peers.ts).
//
// Why a writer gets its turn: by the second invariant its wait has an end, and no shared lease is
// granted on a topic that a writer waits for, or that was recalled a moment ago. An exclusive one
// goes to whoever asks first once its holder has let go.
//
// Two settings give up part of this on purpose. With `timeout` consistency a writer tells other
// clients but does not wait for them. With `readerStalenessMs` it waits for readers only when it
// changes permissions.

const MAX_TOPICS = 200_000;
const MAX_GRANTS = 500_000;
/** After a recall no lease is granted for this long, so that the writer gets its turn. */
const QUIET_MS = 300;
/** A topic's leases start short if it was written lately, and grow with each grant. */
const LATELY_MS = 10_000;
const FIRST_LEASE_MS = { written: 300, unwritten: 3000 };
const GROWTH = 4;
/**
 * An exclusive lease is not recalled sooner, so that two writers do not spend their time passing it
 * back and forth.
 */
const MIN_EXCLUSIVE_MS = 100;
/** No lasting lease is worth giving on a topic for this long after it was recalled. */
const UNSETTLED_MS = 2000;
/** Past this part of either limit, a quarter of the grants are retired. */
const CROWDED = 0.75;
/** The rest is kept for ordinary leases. */
const ROOM_FOR_LASTING = 0.85;
const PRUNE_MS = 5000;

interface LeaseGrant {
  since: number;
  until: number;
  /** Set once it is being recalled. */
  released?: Promise<void>;
}

/** A grant that is to be recalled. */
interface Recalled {
  name: string;
  grant: LeaseGrant;
}

interface Topic {
  grants: Map<SlotLease, LeaseGrant>;
  nextLeaseMs: number;
  recalledAt: number;
}

export interface Writer {
  client: string | undefined;
  /**
   * Whether it waits for the holders that are other clients, and for readers that accept stale
   * results.
   */
  waitsForClients: boolean;
  waitsForStaleReaders: boolean;
}

export const STRICT_WRITER: Writer = {
  client: undefined,
  waitsForClients: true,
  waitsForStaleReaders: true,
};

/** The leases that one server has given out. */
export class Leases {
  readonly #clock: Clock;
  readonly #topics = new Map<string, Topic>();
  readonly #slotLeases: SlotLeases;
  /** How many writers wait to change each topic, be it for the holders of another. */
  readonly #wanted = new Map<string, number>();
  #grants = 0;
  #closed = false;
  #prunedAt = 0;

  constructor(clock: Clock, life: string) {
    this.#clock = clock;
    this.#slotLeases = new SlotLeases(life);
  }

  get grants(): number {
    return this.#grants;
  }

  grant(
    scope: Scope,
    peer: Peer,
    request: LeaseRequest,
    names: string[],
    limits: { slotLeaseMs: number; leaseMs?: number; renewer?: Renewer | undefined },
  ): Lease | null {
    const now = this.#clock.monotonicMs();
    const slotLeaseMs = Math.min(limits.slotLeaseMs, request.staleMs ?? MAX_LEASE_MS);
    if (
      this.#closed ||
      names.length === 0 ||
      slotLeaseMs <= 0 ||
      this.#isFullerThan(limits.renewer ? ROOM_FOR_LASTING : 1)
    )
      return null;
    invariant(slotLeaseMs <= LEASE_MS, "a slot lease never outlasts the primary's own");
    let leaseMs = limits.leaseMs ?? MAX_LEASE_MS;
    for (const name of names) {
      const topic = this.#topics.get(name);
      if (this.#wanted.has(name)) return null;
      if (topic && this.#isContested(name, topic, now)) return null;
      leaseMs = Math.min(
        leaseMs,
        isExclusiveTopic(name) ? slotLeaseMs : (topic?.nextLeaseMs ?? FIRST_LEASE_MS.unwritten),
      );
    }
    if (limits.renewer) leaseMs = Number.POSITIVE_INFINITY;
    const slotLease = this.#slotLeases.obtain(scope, peer, request, limits.renewer);
    slotLease.until = Math.max(slotLease.until, now + slotLeaseMs);
    slotLease.grantedAt = now;
    const topics = [...new Set(names)];
    for (const name of topics) this.#grant(name, slotLease, now, now + leaseMs);
    this.#grant(slotLease.id, slotLease, now, now + Math.max(leaseMs, MAX_LEASE_MS));
    return {
      topics: [...topics, slotLease.id],
      leaseMs,
      tenancy: slotLease.id,
      tenancyMs: slotLeaseMs,
    };
  }

  /** All the peer's slot leases that have lasting grants. */
  renew(peer: Peer): Renewal[] {
    const now = this.#clock.monotonicMs();
    const renewals: Renewal[] = [];
    for (const slotLease of this.#closed ? [] : this.#slotLeases.renewableBy(peer)) {
      const slotLeaseMs = slotLease.renewer?.() ?? 0;
      if (slotLeaseMs <= 0) continue;
      invariant(slotLeaseMs <= LEASE_MS, "a slot lease never outlasts the primary's own");
      slotLease.until = Math.max(slotLease.until, now + slotLeaseMs);
      renewals.push([slotLease.id, slotLeaseMs]);
    }
    return renewals;
  }

  /**
   * Whether no writer has wanted these lately. Then a lease on them is not refused either. A result
   * that `isCheap` to give again need not have been left alone for as long.
   */
  areQuiet(names: string[], { isCheap = false } = {}): boolean {
    const now = this.#clock.monotonicMs();
    const quietMs = isCheap ? QUIET_MS : UNSETTLED_MS;
    return names.every((name) => {
      if (this.#wanted.has(name)) return false;
      const topic = this.#topics.get(name);
      if (!topic) return true;
      return now - topic.recalledAt >= quietMs && !this.#isContested(name, topic, now);
    });
  }

  /**
   * Undefined if the writer need not wait. Otherwise it resolves once every holder has let go or
   * run out.
   */
  recall(names: string[], writer: Writer): Promise<unknown> | undefined {
    if (this.#topics.size === 0) return undefined;
    const now = this.#clock.monotonicMs();
    const unasked = new Map<SlotLease, Recalled[]>();
    const awaited: LeaseGrant[] = [];
    for (const name of names) {
      const topic = this.#topics.get(name);
      if (!topic) continue;
      topic.recalledAt = now;
      topic.nextLeaseMs = FIRST_LEASE_MS.written;
      for (const [slotLease, grant] of topic.grants) {
        const own = slotLease.request.client === writer.client;
        if (grant.until <= now || slotLease.peer.departed || (own && isExclusiveTopic(name)))
          continue;
        if (!grant.released) {
          if (!unasked.has(slotLease)) unasked.set(slotLease, []);
          unasked.get(slotLease)?.push({ name, grant });
        }
        const isReader = slotLease.peer.claims.kind === 'cluster';
        const waits = slotLease.request.staleMs
          ? writer.waitsForStaleReaders
          : isReader || own || writer.waitsForClients;
        if (waits && (slotLease.until > now || grant.released)) awaited.push(grant);
      }
    }
    for (const [slotLease, grants] of unasked) this.#ask(slotLease, grants, writer);
    return awaited.length > 0
      ? this.#withhold(names, Promise.all(awaited.map((grant) => grant.released)))
      : undefined;
  }

  /** A lasting lease says nothing of use, so it counts only for as long as a first lease would. */
  isHeldByOthers(names: string[], client: string | undefined): boolean {
    const now = this.#clock.monotonicMs();
    const usedUntil = ({ since, until }: LeaseGrant): number =>
      Number.isFinite(until) ? until : since + FIRST_LEASE_MS.unwritten;
    return names
      .flatMap((name) => [...(this.#topics.get(name)?.grants ?? [])])
      .some(
        ([{ request, peer, until }, grant]) =>
          request.client !== client && !peer.departed && Math.min(until, usedUntil(grant)) > now,
      );
  }

  /** Ends all slot leases of the scopes that match. */
  end(matches: (scope: Scope) => boolean): Promise<unknown> | undefined {
    return this.recall(this.#slotLeases.end(matches), STRICT_WRITER);
  }

  /** Grants no more, and resolves once nobody holds any. */
  async close(): Promise<void> {
    this.#closed = true;
    await this.recall(
      [...this.#topics.keys()].filter((name) => name[0] === SLOT_LEASE_MARK),
      STRICT_WRITER,
    );
  }

  pruneIfDue(): void {
    const now = this.#clock.monotonicMs();
    if (now - this.#prunedAt < PRUNE_MS) return;
    this.#prunedAt = now;
    // First, so that none can be revived without its grants.
    this.#slotLeases.prune(now);
    for (const [name, topic] of this.#topics) {
      for (const [slotLease, grant] of topic.grants) {
        // Kept a little past its end, so that a topic that is read again has a history.
        if (grant.until + PRUNE_MS < now || isForgettable(slotLease, now))
          this.#release(topic, slotLease, grant);
      }
      if (topic.grants.size === 0 && now - topic.recalledAt > LATELY_MS) this.#topics.delete(name);
    }
    if (this.#isFullerThan(CROWDED)) this.#slotLeases.retireOldest(this.#grants / 4);
  }

  #isFullerThan(part: number): boolean {
    return this.#topics.size > part * MAX_TOPICS || this.#grants > part * MAX_GRANTS;
  }

  /**
   * Refuses leases on all of a writer's topics while it waits. Otherwise slow holders could take
   * one topic while the writer waits for another, and so on for ever.
   */
  async #withhold(names: string[], released: Promise<unknown>): Promise<void> {
    const shared = names.filter((name) => !isExclusiveTopic(name));
    for (const name of shared) this.#wanted.set(name, (this.#wanted.get(name) ?? 0) + 1);
    await released;
    for (const name of shared) {
      const writers = (this.#wanted.get(name) as number) - 1;
      if (writers > 0) this.#wanted.set(name, writers);
      else this.#wanted.delete(name);
    }
  }

  #isContested(name: string, topic: Topic, now: number): boolean {
    if (!isExclusiveTopic(name) && now - topic.recalledAt < QUIET_MS) return true;
    if (now - topic.recalledAt > MAX_LEASE_MS) return false;
    for (const grant of topic.grants.values()) if (grant.released) return true;
    return false;
  }

  #grant(name: string, slotLease: SlotLease, now: number, until: number): void {
    const topic = this.#topics.get(name) ?? {
      grants: new Map(),
      nextLeaseMs: FIRST_LEASE_MS.unwritten,
      recalledAt: Number.NEGATIVE_INFINITY,
    };
    this.#topics.set(name, topic);
    topic.nextLeaseMs = Math.min(MAX_LEASE_MS, topic.nextLeaseMs * GROWTH);
    const grant = topic.grants.get(slotLease);
    if (grant?.released) {
      invariant(grant.until <= now, 'a recalled grant is never extended');
      // The answer to that recall may still come, and must not end the new grant.
      topic.grants.set(slotLease, { since: now, until });
    } else if (grant) {
      grant.until = Math.max(grant.until, until);
    } else {
      topic.grants.set(slotLease, { since: now, until });
      slotLease.grants++;
      this.#grants++;
    }
  }

  #release(topic: Topic | undefined, slotLease: SlotLease, grant: LeaseGrant): void {
    if (topic?.grants.get(slotLease) !== grant) return;
    topic.grants.delete(slotLease);
    slotLease.grants--;
    this.#grants--;
  }

  /**
   * A holder whose slot lease has lapsed is told too, but not waited for: the reply that renews a
   * slot lease travels on the same connection, behind the recall.
   */
  #ask(slotLease: SlotLease, grants: Recalled[], writer: Writer): void {
    const clock = this.#clock;
    const { peer, request } = slotLease;
    const topics = grants.map(({ name }) => name);
    const released = new Promise<void>((resolve) => {
      const release = (): void => {
        for (const { name, grant } of grants)
          this.#release(this.#topics.get(name), slotLease, grant);
        resolve();
      };
      const send = (): void => {
        const recall = {
          topics,
          own: request.client === writer.client,
          writer: peer.claims.kind === 'cluster' ? writer.client : undefined,
        };
        const remainingMs =
          Math.min(slotLease.until, Math.max(...grants.map(({ grant }) => grant.until))) -
          clock.monotonicMs();
        const cancel = clock.after(Math.max(0, remainingMs), () => {
          forget();
          release();
        });
        const forget = peer.recall(recall, () => {
          cancel();
          release();
        });
      };
      const exclusive = grants.find(({ name }) => isExclusiveTopic(name))?.grant;
      const now = clock.monotonicMs();
      const delayMs =
        exclusive && slotLease.until > now ? exclusive.since + MIN_EXCLUSIVE_MS - now : 0;
      if (delayMs > 0) clock.after(delayMs, send);
      else send();
    });
    const latest = clock.monotonicMs() + MAX_LEASE_MS;
    for (const { grant } of grants) {
      grant.released = released;
      grant.until = Math.min(grant.until, latest);
    }
  }
}
