import { invariant } from '../../core/errors.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { Change, Decision, EntryAddress } from '../schema/transaction-values.ts';
import type { Entry, FileRecord } from '../schema/values.ts';
import { applyChange, slotOf } from './changes.ts';
import {
  directoryGone,
  keyOf,
  type Reservation,
  type ReservedRow,
  readReserved,
} from './reservations.ts';

/** Thrown out of a transaction's work, which runs again once these rows are reserved. */
export class NeedsReservations {
  readonly reservations: Reservation[];

  constructor(reservations: Reservation[]) {
    this.reservations = reservations;
  }
}

/**
 * What a transaction has reserved so far. It lives in the coordinator's memory until it is decided.
 */
export interface TransactionState {
  id: string;
  /** See `WriteBatch.journal`. */
  journal: string | undefined;
  /** By slot and key. */
  rows: Map<string, unknown>;
  /** By slot. */
  tokens: Map<number, number>;
  /** The latest that any participant gave. */
  stampMs: number;
}

const nameOf = (reservation: Reservation): string => `${slotOf(reservation)} ${keyOf(reservation)}`;

/** Any one of them keeps others from the rows that the change writes. */
function reservationsFor(change: Change): Reservation[] {
  if (change.kind === 'links' || change.kind === 'file')
    return [{ kind: 'file', file: change.file }];
  if (change.kind === 'journal') return [{ ...change, uploads: [] }];
  return change.kind === 'entry' ? [{ ...change, kind: 'shard' }, change] : [change];
}

/**
 * One run of an operation on the namespace. Rows in the coordinator's own slot are read and changed
 * directly, others through reservations and decisions. So an operation is written once, and takes a
 * single commit when all of it is local.
 */
export class Transaction {
  readonly batch: WriteBatch;
  readonly decisions: Decision[];
  readonly #state: TransactionState;
  /** Undefined on the index, which has none of the MDS tier's rows. */
  readonly #localSlot: number | undefined;

  constructor(batch: WriteBatch, state: TransactionState, localSlot: number | undefined) {
    this.batch = batch;
    batch.journal = state.journal;
    const stampMs = batch.recorder?.stamp(batch, state.stampMs) ?? state.stampMs;
    const timeNs = batch.nowNs;
    this.decisions = [...state.tokens].map(([slot, token]) => ({
      slot,
      token,
      changes: [],
      timeNs,
      stampMs,
    }));
    this.#state = state;
    this.#localSlot = localSlot;
  }

  /** Asks for several rows at once, which saves round trips. */
  need(...reservations: Reservation[]): void {
    const missing = reservations.filter(
      (reservation) =>
        slotOf(reservation) !== this.#localSlot && !this.#state.rows.has(nameOf(reservation)),
    );
    if (missing.length > 0) throw new NeedsReservations(missing);
  }

  read<R extends Reservation>(reservation: R): ReservedRow[R['kind']] {
    if (slotOf(reservation) === this.#localSlot) return readReserved(this.batch, reservation);
    this.need(reservation);
    return this.#state.rows.get(nameOf(reservation)) as ReservedRow[R['kind']];
  }

  entry(at: EntryAddress): Entry | null {
    const { answerable, entry } = this.read({ kind: 'entry', ...at });
    if (!answerable) throw directoryGone();
    return entry;
  }

  file(file: number): FileRecord | null {
    return this.read({ kind: 'file', file });
  }

  /** The row must have been read through this transaction. */
  change(change: Change): void {
    if (slotOf(change) === this.#localSlot) {
      applyChange(this.batch, change);
      return;
    }
    const decision = this.decisions.find(({ slot }) => slot === slotOf(change));
    const isReserved = (reservation: Reservation): boolean =>
      this.#state.rows.has(nameOf(reservation));
    invariant(decision && reservationsFor(change).some(isReserved), 'a changed row is reserved');
    decision.changes.push(change);
  }
}
