import { featureLevelOf } from '../../core/cluster/feature-level.ts';
import {
  findMember,
  holdersOf,
  type Member,
  type Slot,
  type Table,
} from '../../core/cluster/table.ts';
import { DirPathError, invariant, isTransient, messageOf } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { Effect } from '../schema/keys.ts';
import { checkRowLevels } from '../schema/levels.ts';
import { LOG_ENTRY } from '../schema/log-records.ts';
import { BLOB_COMMIT_MS } from '../storage/blobs.ts';
import type { Copy } from '../storage/copy.ts';
import { CorruptRow } from '../storage/rows.ts';
import { activate } from './activation.ts';
import * as calls from './calls.ts';
import { fill } from './fill.ts';
import type { Host } from './host.ts';
import type { Renewer } from './leases/slot-leases.ts';
import { LEASE_MS } from './leases/timing.ts';
import type { Link } from './link.ts';
import { Recorder } from './recorder.ts';
import { Recalling, WriteBatch } from './write-batch.ts';

// Primary-backup replication of one slot.
//
// The table gives a slot an epoch, a primary, backups and joining copies. The primary and the
// backups are *in sync*. The operator changes any of these only together with the epoch, and by
// compare-and-swap, so the servers need no consensus of their own.
//
// A request runs on the primary as one synchronous step. What it wrote becomes the next entry of
// the slot's history: it gets the next sequence number, shows at once in the primary's rows, goes
// to the write-ahead log, and is sent down an ordered stream to each follower, which does the same.
// An entry is *committed* once every copy, not just a majority, has it on disk. Entries are never
// undone. Instead every answer waits until what it could have seen is committed.
//
// One object of this class is one term, with these states:
//
//   starting  activation.ts opens a new stream to each follower, which shuts out all earlier ones,
//             and brings the in-sync copies to the longest history among them.
//   serving   It takes requests. Beside them, fill.ts makes the joining copies equal.
//   ended     By a new epoch or any failure. slots.ts starts another if the slot is still ours.
//
// Invariants, asserted here, in follower.ts and in storage/invariants.ts:
//
//   - A slot's epoch never falls, nor do the epochs of its entries. An epoch has one primary.
//   - Committed never passes the sequence.
//   - A primary writes only to a complete copy, and only entries change a complete copy.
//   - Only a joining copy is ever set to another position.
//
// Why no acknowledged write is lost: it is on every in-sync copy, the operator promotes only such a
// copy, and a joining copy becomes one only after it was verified in the epoch just before. Only
// `acceptLoss`, a person's explicit order, gets around that.
//
// Why histories do not fork: a follower takes entries only from the stream that was opened last,
// only while its table has that stream's epoch, and only in order. So the histories of in-sync
// copies are prefixes of one another, and a new term levels them before it adds anything. A primary
// that was failed over may have entries that nobody else has. It can return only as a joining copy,
// whose rows are all compared.
//
// Why no read is stale: a read asks no follower, so the primary answers only under a lease from
// each of them (peers.ts). Its successor is one of those, and starts only once that lease has run
// out or has been given up. This rests on the clocks' rates, never on their readings.
//
// A `redoable` entry is the one exception to waiting. It follows from what is committed already, so
// after a loss it is made again alike, and other requests may see it early.

const MAX_ENTRY_BYTES = 7 * MiB;
const MAX_RECALL_ATTEMPTS = 8;
const MAX_WAITING_REQUESTS = 8192;
/** A new primary looks for work that its predecessor left. */
const FIRST_SWEEP_MS = 500;
const MAX_STEADY_GAP_MS = 3000;

interface RunOptions {
  client: string | undefined;
  rebuilds: boolean;
}

interface Waiter {
  sequence: number;
  resolve(): void;
  reject(error: DirPathError): void;
}

/**
 * One term of service for one slot. Any failure ends it, and a new one starts by comparing
 * positions again.
 */
export class Primary {
  readonly slot: number;
  readonly epoch: number;
  readonly holders: Member[];
  readonly recorder: Recorder;
  links: Link[] = [];
  /** When its housekeeping is next due, on the monotonic clock. */
  sweepAt: number;
  /** The newest table, for the settings that change without a new epoch. */
  table: Table;
  /** How often fsck or a rebuild has changed rows behind the services' backs. */
  repairs = 0;
  readonly #host: Host;
  readonly #copy: Copy;
  readonly #inSyncCopies: number;
  readonly #ended: (cause: unknown) => void;
  /** In order of sequence. */
  readonly #waiters: Waiter[] = [];
  #state: 'starting' | 'serving' | 'ended' = 'starting';
  #durable = 0;
  #announced = 0;
  /** The last entry that is not `WriteBatch.redoable`. */
  #essential = 0;
  /**
   * When it was last seen able to answer, by both clocks, and since when it has been without a long
   * gap.
   */
  #steady = { sinceMs: 0, atMs: Number.NEGATIVE_INFINITY, atWallMs: 0 };

  constructor(host: Host, table: Table, slot: number, ended: (cause: unknown) => void) {
    const assignment = table.slots[slot] as Slot;
    this.slot = slot;
    this.epoch = assignment.epoch;
    this.holders = holdersOf(assignment).map((id) => findMember(table, id) as Member);
    this.table = table;
    this.recorder = new Recorder(host, slot);
    this.sweepAt = host.environment.clock.monotonicMs() + FIRST_SWEEP_MS;
    this.#host = host;
    this.#copy = host.store.copy(slot);
    this.#inSyncCopies = 1 + assignment.backups.length;
    this.#ended = ended;
  }

  get serving(): boolean {
    return this.#state === 'serving';
  }

  start(): void {
    activate(this.#host, this.table, this.slot, () => this.checkLive())
      .then((links) => {
        this.checkLive();
        this.links = links;
        this.#durable = this.#copy.sequence;
        this.#state = 'serving';
        const unfilled = links.filter((link) => !link.verified);
        return Promise.all(unfilled.map((link) => fill(this.#host, this, link)));
      })
      .catch(this.end);
  }

  /**
   * Those who wait get no result: their writes may or may not survive, and their retries will find
   * out.
   */
  readonly end = (cause: unknown): void => {
    if (this.#state === 'ended') return;
    this.#state = 'ended';
    for (const waiter of this.#waiters.splice(0))
      waiter.reject(this.#unavailable(`was interrupted: ${messageOf(cause)}`));
    this.#ended(cause);
  };

  checkLive(): void {
    if (this.#state === 'ended') throw this.#unavailable('is changing hands');
  }

  /**
   * Runs `work` on the newest state, replicates what it wrote, and settles once all that it could
   * have seen is on every copy's disk. So no result, not even an error, shows an effect that could
   * still be lost for good.
   */
  run<T>(work: (batch: WriteBatch) => T, client?: string): Promise<T> {
    return this.#run(work, { client, rebuilds: false });
  }

  /** `run`, also while the slot is closed for a rebuild. */
  rebuild<T>(work: (batch: WriteBatch) => T): Promise<T> {
    return this.#run(work, { client: undefined, rebuilds: true });
  }

  /** For how long no other server can start to serve this slot. No client's lease runs longer. */
  assuredMs(now = this.#host.environment.clock.monotonicMs()): number {
    let assuredMs = LEASE_MS;
    for (const link of this.links)
      assuredMs = Math.min(assuredMs, this.#host.peers.leaseUntil(link.member.id) - now);
    return assuredMs;
  }

  /** A repair may change rows without recalling the leases that rest on them. */
  renewer(): Renewer {
    const { repairs } = this;
    return () => (this.serving && this.repairs === repairs ? this.assuredMs() : undefined);
  }

  readonly #recall = (
    topics: string[],
    { client, changesPermissions }: WriteBatch,
  ): Promise<unknown> | undefined => {
    const waitsForClients = this.table.consistency !== 'timeout';
    return this.#host.leases.recall(topics, {
      client,
      waitsForClients,
      waitsForStaleReaders: changesPermissions,
    });
  };

  async #run<T>(work: (batch: WriteBatch) => T, options: RunOptions): Promise<T> {
    for (let attempt = 0; attempt < MAX_RECALL_ATTEMPTS; attempt++) {
      try {
        return await this.#attempt(work, options);
      } catch (error) {
        if (!(error instanceof Recalling)) throw error;
        await error.released;
      }
    }
    throw this.#unavailable('is waiting for clients to drop what they have cached');
  }

  async #attempt<T>(work: (batch: WriteBatch) => T, { client, rebuilds }: RunOptions): Promise<T> {
    const { clock } = this.#host.environment;
    this.#checkServing(clock.monotonicMs());
    const batch = new WriteBatch(this.#host.store, this.slot, clock.wallMs(), this.#recall);
    batch.client = client;
    batch.recorder = this.recorder;
    try {
      if (this.recorder.history?.rebuild && !rebuilds)
        throw this.#unavailable('is being rebuilt from a checkpoint');
      const result = work(batch);
      batch.clearLeases();
      this.recorder.record(batch);
      const effects = batch.effects();
      // A view of the past relies on the slot's clock, which an entry that is made again would
      // raise too late.
      if (effects.length > 0) this.#append(effects, batch.redoable && !this.recorder.recording);
      this.recorder.appended(batch);
      this.sweepAt = Math.min(this.sweepAt, clock.monotonicMs() + batch.sweepInMs);
      return result;
    } catch (error) {
      if (!(error instanceof CorruptRow)) throw error;
      this.#host.counters.checksumErrors++;
      // With a backup to take over, the caller only has to wait.
      throw new DirPathError(
        this.#inSyncCopies > 1 ? 'EAGAIN' : 'EIO',
        `${this.#name} is damaged: ${error.message}`,
      );
    } finally {
      const awaited = batch.redoable || batch.awaitsAll ? this.#copy.sequence : this.#essential;
      if (this.#copy.committed < awaited) await this.#committed(awaited);
    }
  }

  /** Puts a blob's bytes on every copy. Its row must then be written by this same primary. */
  async storeBlob(key: string, bytes: Buffer): Promise<void> {
    const { clock } = this.#host.environment;
    const startedAt = clock.monotonicMs();
    this.#checkServing(startedAt);
    try {
      const own = this.#host.store.blobs.write(this.slot, key, bytes);
      await Promise.all([
        own,
        ...this.links.map((link) => link.call(calls.storeBlob, [key, bytes])),
      ]);
    } catch (error) {
      if (!isTransient(error)) throw error;
      this.end(error);
      this.checkLive();
    }
    if (clock.monotonicMs() - startedAt > BLOB_COMMIT_MS)
      throw this.#unavailable('took too long to store a chunk');
  }

  checkSpace(): void {
    const isFull = ({ id }: Member): boolean =>
      id === this.#host.member ? this.#host.diskFull() : this.#host.peers.isFull(id);
    const full = this.holders.find(isFull);
    if (full)
      throw new DirPathError(
        'ENOSPC',
        `the disk of ${full.name} is full; delete files or add space`,
      );
  }

  /**
   * For how long it has been answering, with no long pause, loss of its lease or jump of the wall
   * clock.
   */
  steadyMs(): number {
    const { clock } = this.#host.environment;
    return this.#steadyAt(clock.monotonicMs(), clock.wallMs());
  }

  #steadyAt(atMs: number, atWallMs: number): number {
    const last = this.#steady;
    if (Math.max(atMs - last.atMs, atWallMs - last.atWallMs) > MAX_STEADY_GAP_MS)
      last.sinceMs = atMs;
    if (this.assuredMs(atMs) > 0) {
      last.atMs = atMs;
      last.atWallMs = atWallMs;
    }
    return atMs - last.sinceMs;
  }

  /** The caller reads the clocks once for all slots. */
  tick(atMs: number, atWallMs: number): void {
    this.#steadyAt(atMs, atWallMs);
    // Lets followers drop their tails when no further entry comes to tell them.
    if (!this.serving || this.#announced >= this.#copy.committed) return;
    this.#announced = this.#copy.committed;
    for (const link of this.links) link.call(calls.commit, [this.#announced]).catch(this.end);
  }

  get #name(): string {
    return `${this.table.tier} slot ${this.slot}`;
  }

  #unavailable(why: string): DirPathError {
    return new DirPathError('EAGAIN', `${this.#name} ${why}`);
  }

  #checkServing(now: number): void {
    if (!this.serving) throw this.#unavailable('is changing hands');
    if (this.#waiters.length >= MAX_WAITING_REQUESTS)
      throw this.#unavailable('has too many requests waiting');
    for (const { member } of this.links) {
      if (now >= this.#host.peers.leaseUntil(member.id))
        throw this.#unavailable(`has no lease from ${member.name}`);
    }
  }

  #append(effects: Effect[], lazy: boolean): void {
    const { store } = this.#host;
    if (this.#inSyncCopies < this.table.minCopies) {
      throw this.#unavailable(
        `has ${this.#inSyncCopies} in-sync copies and takes writes with ${this.table.minCopies}`,
      );
    }
    if (store.congested) throw this.#unavailable('is waiting for a flush');
    checkRowLevels(this.table.tier, effects, featureLevelOf(this.table));
    const entry = { epoch: this.epoch, effects };
    const bytes = LOG_ENTRY.encode(entry);
    if (bytes.length > MAX_ENTRY_BYTES)
      throw new DirPathError('EMSGSIZE', 'the request changes too much at once');
    const { committed, complete } = this.#copy;
    invariant(
      complete && this.#copy === store.copies.get(this.slot),
      'a primary writes only to a complete copy',
    );
    store.record(['append', this.slot, committed, bytes], { entry, lazy });
    const { sequence } = this.#copy;
    if (!lazy) this.#essential = sequence;
    this.#announced = committed;
    store.sync().then(() => {
      this.#durable = Math.max(this.#durable, sequence);
      this.#advance();
    }, this.end);
    for (const link of this.links) {
      link.call(calls.append, [sequence, committed, bytes], lazy).then(() => {
        link.acknowledged = Math.max(link.acknowledged, sequence);
        this.#advance();
      }, this.end);
    }
  }

  #advance(): void {
    if (!this.serving) return;
    let committed = this.#durable;
    for (const link of this.links) committed = Math.min(committed, link.acknowledged);
    this.#copy.commit(committed);
    while (this.#waiters[0] && this.#waiters[0].sequence <= committed)
      this.#waiters.shift()?.resolve();
  }

  #committed(sequence: number): Promise<void> {
    const place = this.#waiters.findLastIndex((waiter) => waiter.sequence <= sequence) + 1;
    return new Promise((resolve, reject) =>
      this.#waiters.splice(place, 0, { sequence, resolve, reject }),
    );
  }
}
