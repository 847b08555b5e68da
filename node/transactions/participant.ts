import { type Deferred, deferred, forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, invariant } from '../../core/errors.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { detailsTopic } from '../namespace/records.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { FILE_ROW, HEADER_ROW, PREPARED_ROW, RESERVATION_ROW } from '../schema/rows.ts';
import type { Decision } from '../schema/transaction-values.ts';
import type { Header } from '../schema/values.ts';
import { type Call, type Route, route, type ServiceContext } from '../service/service.ts';
import { applyChange } from './changes.ts';
import * as protocol from './protocol.ts';
import {
  Blocked,
  keyOf,
  type Reservation,
  type ReservedRow,
  readEntry,
  readReserved,
  widerTopicsOf,
} from './reservations.ts';

/** A transaction normally finishes well within this. After it, its coordinator is asked. */
const PATIENCE_MS = 25;
const SHARED_ASKS = 10;
const ABANDONED_MS = 2000;
const MAX_WAITS = 100;
const SWEEP_ROWS = 256;

/**
 * The side of a transaction that reserves rows for another slot, and makes requests wait for them.
 */
export class Participant {
  readonly #context: ServiceContext;
  readonly #watched = new Map<string, Deferred<void>>();
  readonly #sharedWaits = new Map<string, Promise<void>>();
  /**
   * The reservations of the last moments that have not finished. Nearly all do, and then cost their
   * slot no sweep.
   */
  readonly #recent = new Map<string, { slot: number; sinceMs: number }>();

  constructor(context: ServiceContext) {
    this.#context = context;
  }

  get routes(): Route[] {
    return [
      route(protocol.prepare, (call, args) =>
        this.run(call, (batch) => this.#prepare(batch, args), args.transaction),
      ),
      route(protocol.finish, async (call, { slot, transaction, verdict: decision }) => {
        await call.run((batch) => this.#finish(batch, transaction, decision));
        this.#recent.delete(`${slot} ${transaction}`);
        return null;
      }),
    ];
  }

  /** `call.run`, again after each transaction that is in the way. */
  async run<T>(
    call: Call,
    work: (batch: WriteBatch) => T,
    waiter: string | null = null,
  ): Promise<T> {
    for (let waits = 0; waits < MAX_WAITS; waits++) {
      let ended: Promise<void> | undefined;
      try {
        return await call.run((batch) => {
          try {
            return work(batch);
          } catch (error) {
            // Watched from this very step, or its end could slip by.
            if (error instanceof Blocked)
              ended =
                waiter === null
                  ? this.#waitTogether(call.primary, error.transaction)
                  : this.#watch(call.primary, error.transaction, waiter, 1);
            throw error;
          }
        });
      } catch (error) {
        if (!(error instanceof Blocked)) throw error;
        await ended;
      }
    }
    throw new DirPathError('EAGAIN', 'the name is reserved by other operations');
  }

  /**
   * Has the slots swept whose reservations are overdue. One that is not being served is swept when
   * it next is.
   */
  patrol(serving: Primary[]): void {
    const now = this.#context.environment.clock.monotonicMs();
    const overdue = new Set<number>();
    for (const [name, { slot, sinceMs }] of this.#recent) {
      if (now - sinceMs < ABANDONED_MS) continue;
      overdue.add(slot);
      this.#recent.delete(name);
    }
    for (const primary of serving)
      if (overdue.has(primary.slot)) primary.sweepAt = Math.min(primary.sweepAt, now);
  }

  /** Resolves the reservations whose coordinator never came back. */
  async sweep(primary: Primary): Promise<void> {
    const abandoned = await primary.run((batch) => {
      const prepared = batch.first(PREPARED_ROW, SWEEP_ROWS);
      if (prepared.length > 0) batch.sweepWithin(ABANDONED_MS);
      return prepared.filter(({ value }) => Math.abs(batch.nowMs - value.atMs) >= ABANDONED_MS);
    });
    await forEachParallel(abandoned, 8, ({ key }) => this.#ask(primary, key.slice(1), null));
  }

  #prepare(
    batch: WriteBatch,
    {
      transaction,
      decider: coordinator,
      holds: reservations,
      client,
      journal,
    }: protocol.PrepareArgs,
  ): protocol.PrepareResult {
    batch.journal = journal;
    const rows: [string, unknown][] = [];
    const keys = new Set<string>();
    // A reserved header keeps everyone out of its shard, so a journal's batch needs no row for each
    // of its names there.
    const headers = new Map<string, Header | null>();
    for (const reservation of reservations) {
      const header =
        reservation.kind === 'entry' &&
        headers.get(HEADER_ROW.key(reservation.directory, reservation.shard));
      const row = header
        ? readEntry(batch, reservation, header, transaction)
        : readReserved(batch, reservation, transaction);
      const key = keyOf(reservation);
      rows.push([key, row]);
      if (reservation.kind === 'file' && row) batch.touch(detailsTopic(batch.slot));
      if (reservation.kind === 'unlinks')
        for (const file of row as ReservedRow['unlinks']) keys.add(FILE_ROW.key(file));
      else if (!header) keys.add(key);
      if (journal && reservation.kind === 'shard') headers.set(key, row as Header | null);
      // Whoever changes an entry needs its file next, and that is usually right here.
      const entry = reservation.kind === 'entry' ? (row as ReservedRow['entry']).entry : null;
      if (entry && entry.type !== 'directory' && homeSlotOf(entry.id) === batch.slot) {
        const file: Reservation = { kind: 'file', file: entry.id };
        rows.push([keyOf(file), readReserved(batch, file, transaction)]);
        keys.add(keyOf(file));
      }
    }
    // Now, not when the change arrives: it is acknowledged before that, and no cache may outlive
    // it.
    batch.client = client;
    for (const key of keys) batch.touch(key);
    for (const topic of new Set(reservations.flatMap(widerTopicsOf))) batch.touch(topic);
    batch.clearLeases();
    // A range is only a note on its shard, whose own reservation keeps others out.
    for (const reservation of reservations.filter(({ kind }) => kind !== 'range')) {
      const owner = batch.peek(RESERVATION_ROW, keyOf(reservation)) ?? transaction;
      invariant(owner === transaction, 'a row is reserved for one transaction at a time');
    }
    const stampMs = batch.recorder?.stamp(batch) ?? 0;
    const earlier = batch.peek(PREPARED_ROW, transaction);
    const token = earlier?.token ?? batch.sequence;
    batch.put(PREPARED_ROW, transaction, {
      coordinator,
      token,
      keys: [...new Set([...(earlier?.keys ?? []), ...keys])],
      atMs: batch.nowMs,
      stampMs: earlier?.stampMs ?? stampMs,
    });
    const holder = RESERVATION_ROW.encode(transaction);
    for (const key of keys) batch.putBytes(RESERVATION_ROW.key(key), holder);
    const sinceMs = this.#context.environment.clock.monotonicMs();
    this.#recent.set(`${batch.slot} ${transaction}`, { slot: batch.slot, sinceMs });
    return { token, rows, stampMs };
  }

  #finish(batch: WriteBatch, transaction: string, decision: Decision | null | undefined): null {
    invariant(!decision || decision.slot === batch.slot, 'a slot applies only its own decision');
    batch.redoable = true;
    const prepared = batch.get(PREPARED_ROW, transaction);
    if (!prepared) return null;
    const { token, keys } = prepared;
    if (decision?.token === token) {
      batch.stampMs = decision.stampMs;
      for (const change of decision.changes) applyChange(batch, change, decision.timeNs);
    }
    for (const key of keys) batch.delete(RESERVATION_ROW.key(key));
    batch.delete(PREPARED_ROW.key(transaction));
    batch.clearLeases();
    this.#watched.get(`${batch.slot} ${transaction}`)?.resolve();
    return null;
  }

  /**
   * A split holds up all requests to its shard. If each asked and ran again by itself, they would
   * slow it to a crawl.
   */
  #waitTogether(primary: Primary, transaction: string): Promise<void> {
    const name = `${primary.slot} ${transaction}`;
    let ended = this.#sharedWaits.get(name);
    if (!ended) {
      ended = this.#watch(primary, transaction, null, SHARED_ASKS);
      const forget = (): boolean => this.#sharedWaits.delete(name);
      this.#sharedWaits.set(name, ended);
      ended.then(forget, forget);
    }
    return ended;
  }

  /**
   * Resolves when the transaction has finished here, or its coordinator has been asked that many
   * times.
   */
  #watch(
    primary: Primary,
    transaction: string,
    waiter: string | null,
    asks: number,
  ): Promise<void> {
    const name = `${primary.slot} ${transaction}`;
    const finished = this.#watched.get(name) ?? deferred();
    this.#watched.set(name, finished);
    const own = deferred();
    let cancel = (): void => {};
    let over = false;
    const askAfterPause = (left: number): void => {
      cancel = this.#context.environment.clock.after(PATIENCE_MS, () => {
        const next = (undecided: boolean): void =>
          undecided && left > 1 && !over ? askAfterPause(left - 1) : own.resolve();
        this.#ask(primary, transaction, waiter).then(next, own.reject);
      });
    };
    askAfterPause(asks);
    const ended = Promise.race([finished.promise, own.promise]).finally(() => {
      over = true;
      cancel();
      if (this.#watched.get(name) === finished) this.#watched.delete(name);
    });
    ended.catch(() => {});
    return ended;
  }

  /** True if it is still undecided. */
  async #ask(primary: Primary, transaction: string, waiter: string | null): Promise<boolean> {
    const prepared = await primary.run((batch) => batch.get(PREPARED_ROW, transaction));
    if (!prepared) return false;
    const { tier, slot } = prepared.coordinator;
    const decisions = await this.#context.router.call(protocol.outcome[tier], {
      slot,
      transaction,
      waiter,
    });
    if (decisions === 'undecided') return true;
    const decision = decisions.find((candidate) => candidate.slot === primary.slot);
    await primary.run((batch) => this.#finish(batch, transaction, decision));
    return false;
  }
}
