import { forEachParallel } from '../../core/concurrency.ts';
import { type Clock, sleep, within } from '../../core/environment.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import * as operations from '../../core/protocol/journal-operations.ts';
import { closeSession, SESSION_LEASE_MS } from '../../core/protocol/session-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import { Answer, type Validity } from '../cluster/cache.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { SealedBatch } from './batch.ts';
import { prepareCommit } from './commit.ts';
import { Journal } from './journal.ts';
import { LocalTree } from './local-tree.ts';
import { MANY_CHANGES, type ShardRequest } from './policy.ts';
import { Prefetcher } from './prefetcher.ts';
import { SharedCalls } from './signals.ts';
import { Supplies } from './supplies.ts';

// All that is delegated to a mount, under one session. It is in one of these states:
//
//   usable  Changes and reads are answered from its tree. More directories join it as they are needed.
//   ending  It answers nothing. Its journal is being stored, and the kernel's caches are running out.
//   ended   It has told the servers so. The next change begins another, with a new session.
//
// It ends as a whole: when anyone wants any part of it, when it is idle, old or large, when the
// session is in doubt, and when a batch fails. So a file that it made stays unknown to everyone
// else for as long as it is usable.

/** The session outlasts a renewal by twice this, whatever happens. */
const ASSURED_MS = SESSION_LEASE_MS / 2;
const IDLE_MS = 1500;
/** A program that pauses in a large tree would need calls for each directory that it returns to. */
const BUSY_IDLE_MS = 10_000;
/** What it has reserved, and the slots that it must give back, grow with its age. */
const MAX_AGE_MS = 300_000;
/** A directory's grant lasts this much longer than the cache keeps it. */
const ANCHOR_MS = 50_000;
const MAX_NAMES = 200_000;
const MAX_DIRECTORIES = 8192;
/** How long the kernel may keep a local answer. The end waits that out, and expires nothing. */
const SHOWN_MS = 60;
/** The servers clean up by themselves once the session is closed, only later. */
const MAX_RELEASE_MS = 1000;
const PARALLEL_SLOTS = 32;
/** The key of the one call at a time that takes directories' own rows. */
const ROWS = 'rows';

export interface DelegationHost {
  isInUse(file: number): boolean;
  wanted(directory: number): void;
  lost(batches: SealedBatch[], error: unknown): void;
  ended(): void;
}

interface Opened {
  session: string;
  volume: number;
  anchor: Directory;
  resolveAnchor(): Promise<Directory>;
  beganAt: number;
}

export class Delegation {
  readonly tree: LocalTree;
  readonly journal: Journal;
  readonly supplies: Supplies;
  readonly prefetcher = new Prefetcher();
  changes = 0;
  removedDirectories = 0;
  /** Its last change took a name away. */
  isRemoving = false;
  /** It is removing what others have read, so it takes directories from them too. */
  insists = false;
  readonly #cluster: Cluster;
  readonly #clock: Clock;
  readonly #session: string;
  readonly #volume: number;
  readonly #host: DelegationHost;
  readonly #calls = new SharedCalls();
  /** Those that may have rows of the session. */
  readonly #slots = new Set<number>();
  /** How many rows it has taken, and after how many removals it asks for more, if there may be any. */
  readonly #ahead = { taken: 0, askAt: 0, mayGoOn: false };
  readonly #beganAt: number;
  #assuredUntil: number;
  #changedAt: number;
  #shownUntil = 0;
  #listings = 0;
  #ending: Promise<void> | undefined;
  #isReleasing = false;

  static async begin(
    cluster: Cluster,
    resolveAnchor: () => Promise<Directory>,
    host: DelegationHost,
  ): Promise<Delegation> {
    const { environment, router } = cluster;
    const anchor = await resolveAnchor();
    const session = environment.randomBytes(12).toString('base64url');
    const beganAt = environment.clock.monotonicMs();
    const volume = await router.call(operations.openJournal, { session, directory: anchor });
    return new Delegation(cluster, { session, volume, anchor, resolveAnchor, beganAt }, host);
  }

  private constructor(
    cluster: Cluster,
    { session, volume, anchor, resolveAnchor, beganAt }: Opened,
    host: DelegationHost,
  ) {
    this.#cluster = cluster;
    this.#clock = cluster.environment.clock;
    this.#session = session;
    this.#volume = volume;
    this.#host = host;
    this.#beganAt = beganAt;
    this.#assuredUntil = beganAt + ASSURED_MS;
    this.#changedAt = this.#clock.monotonicMs();
    this.tree = new LocalTree(this.#clock);
    // The anchor may since have been removed, so it is not looked up again without need.
    const grantedAnchor = async (): Promise<Directory> =>
      this.#clock.monotonicMs() < beganAt + ANCHOR_MS ? anchor : resolveAnchor();
    this.supplies = new Supplies(cluster, session, grantedAnchor, (slot) => this.#slots.add(slot));
    this.journal = new Journal(this.#clock, {
      isInUse: host.isInUse,
      prepare: (batch) => prepareCommit(cluster, session, batch),
      stored: (batch) => this.tree.stored(batch),
      lost: (batches, error) => {
        void this.end();
        host.lost(batches, error);
      },
    });
    void this.#watch();
  }

  /** Once false, it stays so. */
  get isUsable(): boolean {
    if (this.#ending) return false;
    const now = this.#clock.monotonicMs();
    const { names, shards } = this.tree;
    const isWithinLimits =
      now < this.#beganAt + MAX_AGE_MS &&
      Math.max(names, this.prefetcher.size) < MAX_NAMES &&
      shards.size < MAX_DIRECTORIES;
    if (now < this.#assuredUntil && isWithinLimits) return true;
    void this.end();
    return false;
  }

  /** For an answer from its tree. */
  validity(): Validity {
    this.#shownUntil = this.#clock.monotonicMs() + SHOWN_MS;
    return { topics: [], validUntil: this.#shownUntil };
  }

  countChange(): void {
    this.changes++;
    this.#changedAt = this.#clock.monotonicMs();
  }

  /** Set while one of the directory's shards is being asked for. */
  taking(directory: number): Promise<boolean> | undefined {
    return this.#calls.get(`shard ${directory}`);
  }

  takeShard(at: Located, request: ShardRequest): Promise<boolean> {
    return this.#calls.start(`shard ${at.id}`, () => this.#takeShards([at], request));
  }

  /** The directory with this name, and up to `limit` in all around it. True if it got that one. */
  async takeDirectories(
    parent: Directory,
    name: Buffer,
    id: number,
    limit: number,
  ): Promise<boolean> {
    // A call that is under way may have got it, and asking the index for its row would then end this
    // delegation.
    while (this.#calls.get(ROWS)) await this.#calls.get(ROWS);
    if (!this.tree.directories.has(id)) await this.#takeRows(parent, name, limit);
    return this.tree.directories.has(id);
  }

  /** For a removal that is at this directory. Asks for the next ones before they run out. */
  keepAhead(parent: Directory, name: Buffer, limit: number): void {
    if (this.#ahead.mayGoOn && this.removedDirectories >= this.#ahead.askAt)
      void this.#takeRows(parent, name, limit);
  }

  /** Resolves once it has the rows. Their shards follow. */
  #takeRows(parent: Directory, name: Buffer, limit: number): Promise<boolean> {
    return this.#calls.start(ROWS, async () => {
      this.#ahead.mayGoOn = false;
      const args = {
        session: this.#session,
        directory: parent,
        name,
        limit,
        insists: this.insists,
      };
      const rows = await this.#cluster.router.call(operations.delegateDirectories, args);
      // It may have given its slots back already, and would not do so again.
      if (this.#ending) return false;
      this.#ahead.taken += rows.length;
      this.#ahead.askAt = this.#ahead.taken - limit;
      this.#ahead.mayGoOn = rows.length === limit;
      const bySlot = new Map<number, Located[]>();
      for (const row of rows) {
        this.tree.directories.set(row.id, { row, xattrs: [], parent: undefined });
        const at = this.#cluster.locate(row, 0);
        if (!(this.tree.shard(at) || this.taking(at.id)))
          bySlot.set(at.slot, [...(bySlot.get(at.slot) ?? []), at]);
      }
      for (const shards of bySlot.values()) {
        // Whoever has a lease on one of these has lost the way to it.
        const taken = this.#takeShards(shards, {
          maxEntries: operations.MAX_LISTED_ENTRIES,
          insists: true,
          withDetails: true,
        }).catch(() => false);
        for (const at of shards) void this.#calls.start(`shard ${at.id}`, () => taken);
      }
      return true;
    });
  }

  /** Resolves once its changes are durable or reported lost, and it has given everything back. */
  end(): Promise<void> {
    this.#ending ??= this.#giveBack();
    return this.#ending;
  }

  /** They must be in one slot. True if it got them all. */
  async #takeShards(shards: Located[], request: ShardRequest): Promise<boolean> {
    const { slot } = shards[0] as Located;
    this.#slots.add(slot);
    const args = { slot, session: this.#session, volume: this.#volume, shards, ...request };
    const { cache, router } = this.#cluster;
    const { reply, keep } = await cache.lease(async () =>
      request.withDetails
        ? router.callLeased(operations.delegateShards, args)
        : { result: await router.call(operations.delegateShards, args), lease: null },
    );
    const delegated = new Answer(reply).result;
    // The tree has the details, and the cache only follows their lease.
    const lease = keep(`details ${this.#session} ${++this.#listings}`, {});
    for (const [index, shard] of delegated.entries())
      if (shard) this.prefetcher.add(this.tree.addShard(shards[index] as Located, shard, lease));
    return delegated.every(Boolean);
  }

  /** Goes on while it is ending, since the last batch needs the session too. */
  async #watch(): Promise<void> {
    const args = { session: this.#session };
    while (!this.#isReleasing) {
      const sentAt = this.#clock.monotonicMs();
      const reply = await this.#cluster.router
        .call(operations.watchJournal, args)
        .catch(() => null);
      if (!reply) return this.end();
      this.#assuredUntil = sentAt + ASSURED_MS;
      if (reply.wanted !== null) this.#host.wanted(reply.wanted);
      const idleMs = this.changes < MANY_CHANGES ? IDLE_MS : BUSY_IDLE_MS;
      const isIdle = this.#clock.monotonicMs() - this.#changedAt >= idleMs;
      if (reply.wanted !== null || isIdle) void this.end();
    }
  }

  async #giveBack(): Promise<void> {
    const { router } = this.#cluster;
    const session = this.#session;
    await this.journal.flush()?.catch(() => {});
    const shownMs = this.#shownUntil - this.#clock.monotonicMs();
    if (shownMs > 0) await sleep(this.#clock, shownMs);
    this.#isReleasing = true;
    const release = async (slot: number): Promise<void> => {
      let isDone = false;
      while (!isDone) isDone = await router.call(operations.releaseJournal, { slot, session });
    };
    const released = Promise.allSettled([
      router.call(closeSession, { session }),
      forEachParallel(this.#slots, PARALLEL_SLOTS, release),
    ]);
    await within(this.#clock, MAX_RELEASE_MS, released);
    this.#host.ended();
  }
}
