import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode, invariant, isTransient } from '../../core/errors.ts';
import type { Primary } from '../replica/primary.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { DECISION_ROW } from '../schema/rows.ts';
import type { CoordinatorAddress, Decision } from '../schema/transaction-values.ts';
import { type Call, type Route, route, type ServiceContext } from '../service/service.ts';
import { slotOf } from './changes.ts';
import type { Participant } from './participant.ts';
import * as protocol from './protocol.ts';
import type { Reservation } from './reservations.ts';
import { NeedsReservations, Transaction, type TransactionState } from './transaction.ts';

// Two-phase commit with presumed abort, for changes to the namespace that span slots.
//
// One slot is the *coordinator*: the index if a directory is made, moved, removed or resharded, and
// otherwise the slot of the destination directory, or the one that a journal's batch names. The
// other slots are *participants*. Each keeps its part in replicated rows, so the protocol survives
// a failover of any of them.
//
//   1. Prepare. A participant reserves the rows that it is asked for, ends the leases on them, and
//      returns their contents. From then on every other request for those rows waits.
//   2. Decide. The coordinator runs the operation on its own rows and the reserved ones. It commits
//      its own changes in one entry with a decision row, which lists each participant's changes.
//      That entry is the commit point, and the client is answered then.
//   3. Finish. Each participant applies its changes and drops its reservations. When all have, the
//      coordinator deletes the decision row.
//
// At the coordinator a transaction is in one of these states:
//
//   undecided  It is in `#undecided`, in memory only.
//   committed  It has a decision row.
//   aborted    It has neither. A crash therefore aborts all that is undecided, with no record.
//
// A transaction that has finished everywhere has neither as well, but nobody is left to ask about
// it. A participant whose reservation lingers asks for the outcome, and finishes by itself.
//
// An operation is written as one synchronous function of the rows. When it cannot go on, it throws
// one of three signals. Its writes are then dropped, and it runs again from the start:
//
//   NeedsReservations  It read a row of another slot that is not reserved yet. `transact` prepares
//                      that slot. Rows are found as it goes, so this may happen several times.
//   Blocked            It met a row that another transaction has reserved. `Participant.run` waits
//                      for that one to finish.
//   Recalling          It would change what a client has cached. `Primary.run` waits for the leases
//                      to end.
//
// Invariants, asserted here, in participant.ts and in transaction.ts:
//
//   - A transaction is decided once, and is never both undecided and committed.
//   - A row is reserved for one transaction at a time.
//   - A decision changes only what a reservation keeps others from, and only in its own slot.
//
// Why it is atomic: a reserved row can be neither read nor cached until the decision is applied to
// it, so nobody sees one half of a change. Once "aborted" has been answered the id is not in
// `#undecided`, and only an id in there can commit. A prepare that arrives late makes a reservation
// with a new token, which no decision names, so it is dropped without effect.
//
// Why it does not deadlock: ids sort by age, and a transaction that asks about a younger one in its
// way aborts that one (wound-wait). The younger one's client tries again.

const MAX_ATTEMPTS = 8;
const PARALLEL_PARTICIPANTS = 64;
const REDELIVERY_MS = 2000;
const SWEEP_ROWS = 256;

function bySlot(reservations: Reservation[]): Map<number, Reservation[]> {
  const slots = new Map<number, Reservation[]>();
  for (const reservation of reservations) {
    const others = slots.get(slotOf(reservation));
    if (others) others.push(reservation);
    else slots.set(slotOf(reservation), [reservation]);
  }
  return slots;
}

/** The deciding side of a transaction. */
export class Coordinator {
  readonly #context: ServiceContext;
  readonly #tier: CoordinatorAddress['tier'];
  readonly #participant: Participant | undefined;
  /** Only a transaction in this set can commit, so taking one out aborts it for good. */
  readonly #undecided = new Set<string>();
  readonly #delivering = new Set<string>();
  readonly #life: string;
  #started = 0;

  /** `participant` is the MDS's own; the index has none. */
  constructor(context: ServiceContext, participant?: Participant) {
    this.#context = context;
    this.#tier = participant ? 'mds' : 'index';
    this.#participant = participant;
    this.#life = context.environment.randomBytes(6).toString('base64');
  }

  get route(): Route {
    return route(protocol.outcome[this.#tier], (call, { transaction, waiter }) =>
      call.run((batch) => {
        if (waiter !== null && waiter < transaction) this.#undecided.delete(transaction);
        const decisions = batch.get(DECISION_ROW, transaction);
        if (!this.#undecided.has(transaction)) return decisions ?? [];
        invariant(!decisions, 'a committed transaction is not undecided');
        return 'undecided';
      }),
    );
  }

  /**
   * `work` runs again whenever it turns out to need more rows, and must have no effect but through
   * its argument.
   */
  async transact<T>(
    call: Call,
    work: (transaction: Transaction) => T,
    { journal }: { journal?: string } = {},
  ): Promise<T> {
    const { router } = this.#context;
    const id = this.#nextId();
    const state: TransactionState = { id, journal, rows: new Map(), tokens: new Map(), stampMs: 0 };
    let decisions: Decision[] | undefined;
    const { repairs } = call.primary;
    const decide = (batch: WriteBatch): T => {
      if (call.primary.repairs !== repairs)
        throw new DirPathError('EAGAIN', 'the slot was repaired or rebuilt meanwhile');
      if (!this.#undecided.has(id))
        throw new DirPathError('EAGAIN', 'gave way to an older operation on the same name');
      const transaction = new Transaction(batch, state, this.#participant ? batch.slot : undefined);
      const result = work(transaction);
      batch.clearLeases();
      invariant(!decisions, 'a transaction is decided once');
      this.#undecided.delete(id);
      decisions = transaction.decisions;
      if (decisions.length > 0) {
        batch.put(DECISION_ROW, id, decisions);
        batch.sweepWithin(REDELIVERY_MS);
      }
      return result;
    };

    this.#undecided.add(id);
    try {
      for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
        try {
          const result = await (this.#participant
            ? this.#participant.run(call, decide, id)
            : call.run(decide));
          if (decisions?.length) this.#deliver(call.primary, id, decisions).catch(() => {});
          return result;
        } catch (error) {
          if (!(error instanceof NeedsReservations)) throw error;
          const refusal = await this.#prepareAll(call, state, error.reservations);
          // A duplicate of the request may have committed meanwhile, and be the very cause. Its
          // remembered result is then the answer.
          if (refusal)
            return await call.run<T>(() => {
              throw refusal;
            });
        }
      }
      throw new DirPathError('EAGAIN', 'the names kept changing');
    } finally {
      this.#undecided.delete(id);
      // With decisions but no result, the commit may yet survive. Then only the slot's primary can
      // tell the participants.
      if (!decisions)
        for (const slot of state.tokens.keys())
          router.call(protocol.finish, { slot, transaction: id, verdict: null }).catch(() => {});
    }
  }

  /** Delivers the decisions that a crash or a failover interrupted. */
  async sweep(primary: Primary): Promise<void> {
    const undelivered = await primary.run((batch) => {
      const found = batch.first(DECISION_ROW, SWEEP_ROWS);
      if (found.length > 0) batch.sweepWithin(REDELIVERY_MS);
      return found;
    });
    await forEachParallel(undelivered, 8, ({ key, value: decisions }) =>
      this.#deliver(primary, key.slice(1), decisions),
    );
  }

  /** Ids sort by age. */
  #nextId(): string {
    const nowMs = Math.floor(this.#context.environment.clock.wallMs());
    this.#started++;
    return nowMs.toString(36) + this.#life + this.#started.toString(36);
  }

  /** Gives a participant's refusal. Trouble that may pass is thrown. */
  async #prepareAll(
    call: Call,
    state: TransactionState,
    reservations: Reservation[],
  ): Promise<unknown> {
    try {
      await forEachParallel(bySlot(reservations), PARALLEL_PARTICIPANTS, (ofSlot) =>
        this.#prepare(call, state, ...ofSlot),
      );
      return undefined;
    } catch (error) {
      if (isTransient(error) || hasCode(error, 'ETIMEDOUT', 'ESHUTDOWN')) throw error;
      return error;
    }
  }

  async #prepare(
    { primary, client }: Call,
    state: TransactionState,
    slot: number,
    reservations: Reservation[],
  ): Promise<void> {
    const coordinator = { tier: this.#tier, slot: primary.slot };
    const { token, rows, stampMs } = await this.#context.router.call(protocol.prepare, {
      slot,
      transaction: state.id,
      decider: coordinator,
      holds: reservations,
      client,
      ...(state.journal && { journal: state.journal }),
    });
    // Another token means that the participant has dropped our earlier reservations.
    if ((state.tokens.get(slot) ?? token) !== token) this.#undecided.delete(state.id);
    state.tokens.set(slot, token);
    state.stampMs = Math.max(state.stampMs, stampMs);
    for (const [key, row] of rows) state.rows.set(`${slot} ${key}`, row);
  }

  async #deliver(primary: Primary, transaction: string, decisions: Decision[]): Promise<void> {
    if (this.#delivering.has(transaction)) return;
    this.#delivering.add(transaction);
    try {
      const { router } = this.#context;
      await forEachParallel(decisions, PARALLEL_PARTICIPANTS, (decision) =>
        router.call(protocol.finish, { slot: decision.slot, transaction, verdict: decision }),
      );
      await primary.run((batch) => {
        batch.redoable = true;
        batch.delete(DECISION_ROW.key(transaction));
      });
    } finally {
      this.#delivering.delete(transaction);
    }
  }
}
