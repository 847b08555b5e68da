import {
  type Member,
  type Role,
  type Tables,
  tablesNewerThan,
  versionsOf,
} from '../../core/cluster/table.ts';
import type { Clock } from '../../core/environment.ts';
import { installTables } from '../../core/routing/control.ts';
import type { ConnectionPool } from '../../core/wire/pool.ts';
import type { Heartbeat, HeartbeatReply } from './calls.ts';
import * as calls from './calls.ts';
import { LEASE_MS, LEASE_WAIT_MS, MAX_MISSED_HEARTBEATS } from './leases/timing.ts';

export interface PeersHost {
  member: string;
  /** New with each start of the server. */
  life: string;
  role: Role;
  /** Clients may still hold leases from before this start. */
  leasing: boolean;
  tables: Tables;
  clock: Clock;
  pool: ConnectionPool;
  diskFull(): boolean;
  /** Something was learned that may let an idle slot start. */
  changed(): void;
  restarted(member: string): void;
}

class Peer {
  /** It has stored at least this version of the tier's table, and acts on it. */
  version = 0;
  /** See `Heartbeat.settled`. */
  settled = 0;
  /** Its last heartbeat came back. */
  reachable = false;
  diskFull = false;
  life: string | undefined;
  /** Until when our lease from it runs. */
  leaseUntil = 0;
  /** Until when it may hold a lease from us. */
  grantedUntil = 0;
  missed = 0;
  /** How many heartbeats in a row found one of its tables older than ours. */
  behind = 0;
  beat: Promise<void> | undefined;
}

/**
 * One heartbeat per pair of servers carries the lease for all slots that they share. A lease is
 * granted only to a peer whose table is no older than ours. So once we have a table that deposes a
 * primary, it gets no further lease until it has that table too, and we take over when it has, or
 * when its last lease has run out.
 */
export class Peers {
  /**
   * Until then clients may hold leases from before a restart, which nobody can recall. Nothing is
   * led meanwhile.
   */
  readonly quietUntil: number;
  readonly #host: PeersHost;
  /** Versions that took slots from us whose leases are still being recalled. */
  readonly #unsettled = new Set<number>();
  readonly #peers = new Map<string, Peer>();
  #wantsLease = false;

  constructor(host: PeersHost) {
    this.#host = host;
    this.quietUntil = host.leasing ? host.clock.monotonicMs() + LEASE_MS : Number.NEGATIVE_INFINITY;
    // What was granted before a restart is forgotten, so assume the most.
    for (const { id } of this.#others())
      this.#peer(id).grantedUntil = host.clock.monotonicMs() + LEASE_WAIT_MS;
  }

  get #version(): number {
    return this.#host.tables[this.#host.role]?.version ?? 0;
  }

  get #quiet(): boolean {
    return this.#host.clock.monotonicMs() < this.quietUntil;
  }

  get #settled(): number {
    return this.#quiet ? 0 : Math.min(this.#version + 1, ...this.#unsettled) - 1;
  }

  /** `recalled` resolves once no client has a lease on a slot that the new table takes from us. */
  tableChanged(recalled: Promise<unknown> | undefined): void {
    const version = this.#version;
    if (recalled) this.#unsettled.add(version);
    void recalled?.then(() => {
      this.#unsettled.delete(version);
      return this.announce();
    });
    const { tables, role, member, clock } = this.#host;
    this.#wantsLease = tables[role]?.slots.some((slot) => slot.primary === member) ?? false;
    const listed = new Set(this.#others().map(({ id }) => id));
    for (const [id, peer] of this.#peers) {
      if (!listed.has(id) && peer.grantedUntil < clock.monotonicMs()) this.#peers.delete(id);
    }
    void this.announce();
  }

  tick(): void {
    for (const member of this.#others()) {
      this.#peer(member.id).missed++;
      void this.#beat(member);
    }
  }

  /** Tells every peer which table we have now. */
  async announce(): Promise<void> {
    await Promise.all(
      this.#others().map(async (member) => {
        await this.#peer(member.id).beat;
        await this.#beat(member);
      }),
    );
  }

  answer({ member, version, settled, wantsLease }: Heartbeat): HeartbeatReply {
    const peer = this.#peer(member);
    const granted = wantsLease && version >= this.#version;
    if (granted) peer.grantedUntil = this.#host.clock.monotonicMs() + LEASE_WAIT_MS;
    this.#learn(peer, version, settled);
    const sender = peer.reachable ? undefined : this.#others().find(({ id }) => id === member);
    if (sender && peer.missed > 0) void this.#beat(sender);
    return {
      versions: versionsOf(this.#host.tables),
      settled: this.#settled,
      granted,
      diskFull: this.#host.diskFull(),
      life: this.#host.life,
    };
  }

  leaseUntil(id: string): number {
    return this.#peer(id).leaseUntil;
  }

  /** A primary that takes us on may have given leases to its clients a moment ago. */
  noteOpened(id: string): void {
    this.#peer(id).grantedUntil = this.#host.clock.monotonicMs() + LEASE_WAIT_MS;
  }

  /** It answers, and has the same table as we do. */
  isCurrent(id: string): boolean {
    const peer = this.#peer(id);
    return peer.reachable && peer.version === this.#version;
  }

  isFull(id: string): boolean {
    return this.#peer(id).diskFull;
  }

  /** The oldest table under which a peer may still be serving on a lease from us. */
  oldestLeasedVersion(): number {
    const now = this.#host.clock.monotonicMs();
    let oldest = Number.POSITIVE_INFINITY;
    for (const peer of this.#peers.values())
      if (now < peer.grantedUntil) oldest = Math.min(oldest, peer.settled);
    return oldest;
  }

  unreachable(): string[] {
    return this.#others().flatMap(({ id }) =>
      this.#peer(id).missed > MAX_MISSED_HEARTBEATS ? [id] : [],
    );
  }

  #others(): Member[] {
    return (
      this.#host.tables[this.#host.role]?.members.filter(({ id }) => id !== this.#host.member) ?? []
    );
  }

  #peer(id: string): Peer {
    let peer = this.#peers.get(id);
    if (!peer) {
      peer = new Peer();
      this.#peers.set(id, peer);
    }
    return peer;
  }

  #learn(peer: Peer, version: number, settled: number): void {
    if (version <= peer.version && settled <= peer.settled) return;
    peer.version = Math.max(peer.version, version);
    peer.settled = Math.max(peer.settled, settled);
    this.#host.changed();
  }

  #beat(member: Member): Promise<void> {
    const peer = this.#peer(member.id);
    peer.beat ??= this.#exchange(member, peer)
      .catch(() => {
        peer.reachable = false;
      })
      .finally(() => {
        peer.beat = undefined;
      });
    return peer.beat;
  }

  async #exchange(member: Member, peer: Peer): Promise<void> {
    const { pool, clock, tables, role } = this.#host;
    const heartbeat: Heartbeat = {
      member: this.#host.member,
      version: this.#version,
      settled: this.#settled,
      wantsLease: this.#wantsLease && !this.#quiet,
    };
    // The lease runs from before the question, so it ends before the peer thinks it does.
    const sentAt = clock.monotonicMs();
    const reply = await pool.call(member, calls.heartbeat, heartbeat);
    if (reply.granted) peer.leaseUntil = sentAt + LEASE_MS;
    if (peer.life !== undefined && peer.life !== reply.life) this.#host.restarted(member.id);
    peer.life = reply.life;
    if (!peer.reachable) this.#host.changed();
    peer.reachable = true;
    peer.diskFull = reply.diskFull;
    peer.missed = 0;
    this.#learn(peer, reply.versions[role], reply.settled);
    // The operator delivers tables. This covers one that stopped halfway through.
    const newer = tablesNewerThan(tables, reply.versions);
    peer.behind = newer.length > 0 ? peer.behind + 1 : 0;
    if (peer.behind > 1) await installTables(pool, member, newer);
  }
}
