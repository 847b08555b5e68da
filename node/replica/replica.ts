import {
  holdersOf,
  inSyncOf,
  packTable,
  type Role,
  type Table,
  type Tables,
} from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { Handler } from '../../core/protocol/procedure.ts';
import { handler } from '../../core/protocol/procedure.ts';
import type { TableCache } from '../../core/routing/table-cache.ts';
import { Throttle } from '../../core/throttle.ts';
import { fetchBlob } from './blob-repair.ts';
import * as calls from './calls.ts';
import { ClusterClock } from './cluster-clock.ts';
import { Follower } from './follower.ts';
import type { Host } from './host.ts';
import { Leases } from './leases/leases.ts';
import { dropLeftovers } from './leftovers.ts';
import { Peers } from './peers.ts';
import type { Primary } from './primary.ts';
import { Slots } from './slots.ts';

/** A metadata slot is mostly small, so filling it takes round trips rather than bytes. */
const PARALLEL_FILLS = { index: 8, mds: 32, osd: 8 };

/**
 * The replication layer of one server: its tables, and its part as primary or follower in each
 * slot.
 */
export class Replica {
  readonly host: Host;
  readonly slots: Slots;
  /**
   * The tables it acts on. Each is durable first, so a restart cannot take back a promise made
   * under it.
   */
  readonly tables: Tables;
  readonly #role: Role;
  readonly #cache: TableCache;
  readonly #follower: Follower;
  #dropping = Promise.resolve();
  #dropQueued = false;
  #closed = false;

  constructor(
    parts: Omit<Host, 'peers' | 'leases' | 'moves' | 'counters' | 'clusterClock'>,
    role: Role,
    cache: TableCache,
  ) {
    const { clock } = parts.environment;
    this.#role = role;
    this.#cache = cache;
    this.tables = { ...parts.store.tables };
    this.host = {
      ...parts,
      peers: new Peers({
        ...parts,
        life: parts.environment.randomBytes(6).toString('base64'),
        role,
        leasing: parts.store.leasing,
        clock,
        tables: this.tables,
        changed: () => clock.soon(() => this.slots.startIdle()),
        restarted: (member) => this.slots.reopenStreamsTo(member),
      }),
      leases: new Leases(clock, parts.environment.randomBytes(6).toString('base64')),
      moves: new Throttle(clock, PARALLEL_FILLS[role], MiB),
      clusterClock: new ClusterClock(clock),
      counters: { movedBytes: 0, checksumErrors: 0, compactedBytes: 0 },
    };
    this.slots = new Slots(this.host);
    this.#follower = new Follower(this.host, () => this.#ownTable());
  }

  start(): void {
    for (const table of Object.values(this.tables)) this.#act(table);
  }

  async install(tables: Table[]): Promise<void> {
    const { store } = this.host;
    for (const table of tables) {
      const stored = store.tables[table.tier];
      const cluster = Object.values(store.tables)[0]?.cluster ?? table.cluster;
      if (table.cluster !== cluster)
        throw new DirPathError(
          'EINVAL',
          `this volume belongs to cluster ${cluster}, not ${table.cluster}`,
        );
      if (stored && stored.slots.length !== table.slots.length) {
        throw new DirPathError(
          'EINVAL',
          `the ${table.tier} tier has ${stored.slots.length} slots, and that cannot change`,
        );
      }
      if (table.version > (stored?.version ?? 0)) store.record(['table', packTable(table)]);
    }
    const recorded = Object.values(store.tables);
    await store.sync();
    for (const table of recorded) {
      if (this.#closed || table.version <= (this.tables[table.tier]?.version ?? 0)) continue;
      this.tables[table.tier] = table;
      this.#act(table);
    }
  }

  /** The calls between the servers of a tier. */
  get handlers(): Handler<unknown>[] {
    const { peers, store } = this.host;
    return [
      handler(calls.replicate, (_, message) => this.#follower.handle(message)),
      handler(calls.heartbeat, (_, heartbeat) => peers.answer(heartbeat)),
      handler(calls.openStream, (_, [slot, epoch]) => this.#follower.open(slot, epoch)),
      handler(
        calls.fetchBlob,
        async (_, [slot, key]) => (await fetchBlob(store, slot, key)) ?? null,
      ),
    ];
  }

  /** Returns the primaries that are serving. */
  tick(): Primary[] {
    this.slots.startIdle();
    this.host.store.flushIfDue();
    this.host.leases.pruneIfDue();
    const serving = this.slots.serving();
    const { clock } = this.host.environment;
    const atMs = clock.monotonicMs();
    const atWallMs = clock.wallMs();
    for (const primary of serving) primary.tick(atMs, atWallMs);
    return serving;
  }

  /**
   * True if some slot would stall without this server, and could do without it if the operator said
   * so.
   */
  sharesSlots(): boolean {
    const { member } = this.host;
    const slots = this.#ownTable()?.slots ?? [];
    return slots.some(
      (slot) => holdersOf(slot).includes(member) && inSyncOf(slot).some((id) => id !== member),
    );
  }

  /** Resolves once no client has a lease. The next start then need not wait for any to run out. */
  async endLeases(): Promise<void> {
    const { leases, peers, store, environment } = this.host;
    await leases.close();
    if (!this.#closed && environment.clock.monotonicMs() >= peers.quietUntil)
      store.record(['leasing', false]);
  }

  close(): void {
    this.#closed = true;
    this.slots.close();
  }

  #ownTable(): Table | undefined {
    return this.#closed ? undefined : this.tables[this.#role];
  }

  #act(table: Table): void {
    this.#cache.offer(table);
    if (table.tier !== this.#role) return;
    this.host.logger.debug({ version: table.version }, 'acting on a new table');
    this.host.moves.bytesPerSecond = table.moveBytesPerSecond;
    this.host.peers.tableChanged(
      this.host.leases.end((slot) => table.slots[slot as number]?.primary !== this.host.member),
    );
    this.slots.adopt(table);
    if (this.#dropQueued) return;
    this.#dropQueued = true;
    this.#dropping = this.#dropping.then(() => {
      this.#dropQueued = false;
      return dropLeftovers(this.host, () => this.#ownTable());
    });
  }
}
