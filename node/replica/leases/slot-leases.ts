import { type LeaseRequest, MAX_LEASE_MS } from '../../../core/protocol/lease.ts';
import type { Peer } from '../../../core/wire/acceptor.ts';

// Who has which slot lease. The head of leases.ts says what they are for.

/** A holder that has not renewed for this long has most likely died. */
const MAX_LAPSE_MS = 3_600_000;
export const SLOT_LEASE_MARK = '@';

/** A slot, or on a reader the slot lease that it holds itself. */
export type Scope = number | string;

/** For how long a slot lease may run from now. Undefined once its term is over. */
export type Renewer = () => number | undefined;

export interface SlotLease {
  id: string;
  peer: Peer;
  request: LeaseRequest;
  until: number;
  grants: number;
  grantedAt: number;
  /** Set if its grants are lasting. */
  renewer: Renewer | undefined;
  isRetired: boolean;
}

function isRenewable(slotLease: SlotLease): boolean {
  const { isRetired, peer, renewer } = slotLease;
  return !(isRetired || peer.isClosed()) && renewer?.() !== undefined;
}

/** It has lapsed, and nothing can revive it. */
function isOver(slotLease: SlotLease, now: number): boolean {
  const { renewer, until, peer } = slotLease;
  if (peer.departed) return true;
  if (!renewer) return until + MAX_LEASE_MS < now;
  return until + (isRenewable(slotLease) ? MAX_LAPSE_MS : 0) < now;
}

export const isForgettable = (slotLease: SlotLease, now: number): boolean =>
  slotLease.isRetired && isOver(slotLease, now);

/** In each scope, a peer has one for each staleness it accepts, and one for its lasting grants. */
export class SlotLeases {
  readonly #life: string;
  readonly #byScope = new Map<Scope, Map<Peer, SlotLease[]>>();
  #made = 0;

  constructor(life: string) {
    this.#life = life;
  }

  /** The peer's that fits the request, or a new one. */
  obtain(scope: Scope, peer: Peer, request: LeaseRequest, renewer: Renewer | undefined): SlotLease {
    const byPeer = this.#byScope.get(scope) ?? new Map<Peer, SlotLease[]>();
    this.#byScope.set(scope, byPeer);
    const own = byPeer.get(peer) ?? [];
    const fits = (other: SlotLease): boolean =>
      renewer ? isRenewable(other) : !other.renewer && other.request.staleMs === request.staleMs;
    const slotLease = own.find(fits) ?? {
      id: `${SLOT_LEASE_MARK}${this.#life}${++this.#made}`,
      peer,
      request,
      until: 0,
      grants: 0,
      grantedAt: 0,
      renewer,
      isRetired: false,
    };
    slotLease.request = request;
    if (!own.includes(slotLease)) byPeer.set(peer, [...own, slotLease]);
    return slotLease;
  }

  *renewableBy(peer: Peer): Generator<SlotLease> {
    for (const byPeer of this.#byScope.values()) {
      const slotLease = byPeer.get(peer)?.find(isRenewable);
      if (slotLease) yield slotLease;
    }
  }

  /** Retires and drops all of the scopes that match, and gives their ids. */
  end(matches: (scope: Scope) => boolean): string[] {
    const ids: string[] = [];
    for (const [scope, byPeer] of this.#byScope) {
      if (!matches(scope)) continue;
      this.#byScope.delete(scope);
      for (const slotLease of [...byPeer.values()].flat()) {
        slotLease.isRetired = true;
        ids.push(slotLease.id);
      }
    }
    return ids;
  }

  /** Retires and drops those that are over. */
  prune(now: number): void {
    for (const [scope, byPeer] of this.#byScope) {
      for (const [peer, own] of byPeer) {
        for (const slotLease of own) if (isOver(slotLease, now)) slotLease.isRetired = true;
        const kept = own.filter((slotLease) => !isForgettable(slotLease, now));
        if (kept.length > 0) byPeer.set(peer, kept);
        else byPeer.delete(peer);
      }
      if (byPeer.size === 0) this.#byScope.delete(scope);
    }
  }

  /** Until they have that many grants between them. */
  retireOldest(grants: number): void {
    const lasting = [...this.#byScope.values()]
      .flatMap((byPeer) => [...byPeer.values()].flat())
      .filter(({ renewer }) => renewer);
    let left = grants;
    for (const slotLease of lasting.sort((a, b) => a.grantedAt - b.grantedAt)) {
      if (left <= 0) return;
      slotLease.isRetired = true;
      left -= slotLease.grants;
    }
  }
}
