import { type Operation, returning } from '../../core/protocol/operation.ts';
import { unchecked } from '../../core/protocol/procedure.ts';
import type { CoordinatorAddress, Decision } from '../schema/transaction-values.ts';
import type { Reservation } from './reservations.ts';

// The calls of two-phase commit, which coordinator.ts explains. Some names on the wire differ from
// the code's: `hold` is prepare, `decider` the coordinator, `holds` the reservations and `verdict`
// the decision.

export interface PrepareArgs {
  slot: number;
  transaction: string;
  decider: CoordinatorAddress;
  /** All or none of them are reserved. */
  holds: Reservation[];
  /** Whose request it is, which a recall of leases tells the holders. */
  client: string | undefined;
  /** See `WriteBatch.journal`. */
  journal?: string;
}

export interface FinishArgs {
  slot: number;
  transaction: string;
  /** Null aborts. */
  verdict: Decision | null;
}

export interface OutcomeArgs {
  slot: number;
  transaction: string;
  /**
   * The transaction that waits, if any. An older one aborts a younger, so no cycle of waiters
   * lasts.
   */
  waiter: string | null;
}

/** Only holders of the cluster key send these, so their arguments are taken on trust. */
function peerOperation<Args extends { slot: number }, Result>(
  tier: CoordinatorAddress['tier'],
  name: string,
): Operation<Args, Result> {
  return returning<Result>()({
    tier,
    name,
    kind: 'peer',
    args: unchecked<Args>(),
    slot: (args) => args.slot,
  });
}

export interface PrepareResult {
  /** Stays the same for as long as the participant keeps this transaction's reservations. */
  token: number;
  rows: [key: string, row: unknown][];
  /** The transaction's stamp must be at least this. */
  stampMs: number;
}

export const prepare = peerOperation<PrepareArgs, PrepareResult>('mds', 'hold');
export const finish = peerOperation<FinishArgs, null>('mds', 'finish');
export const outcome = {
  index: peerOperation<OutcomeArgs, Decision[] | 'undecided'>('index', 'outcome'),
  mds: peerOperation<OutcomeArgs, Decision[] | 'undecided'>('mds', 'outcome'),
};
