import type { JournaledFile } from '../../core/protocol/journal-operations.ts';
import type { Entry, Header, ShardAddress } from './values.ts';

// What two-phase commit stores. All but `PreparedTransaction` are stored and sent with the names of
// their fields.

export interface EntryAddress extends ShardAddress {
  name: Buffer;
}

/** The key without the directory's prefix, and the value. */
export type MovedEntry = [key: Buffer, value: Buffer];

/**
 * One slot's part in a change to the namespace. Its rows were checked and have been reserved since,
 * so it cannot fail.
 */
export type Change =
  | ({ kind: 'entry'; before: Entry | null; after: Entry | null } & EntryAddress)
  /** A `by` of 0 only marks the file as changed. */
  | { kind: 'links'; file: number; by: number }
  /** Sets or deletes a shard's header. Entries can arrive with that, or a range of them leave. */
  | ({
      kind: 'shard';
      header: Header | null;
      arriving?: MovedEntry[];
      leaving?: [start: number, end: number];
    } & ShardAddress)
  /** Names that a journal removed, and for each its file, whose home is this slot. */
  | ({ kind: 'unlinks'; names: Buffer[]; files: number[] } & ShardAddress)
  /** A file that a journal made, as it is now. */
  | { kind: 'file'; file: number; state: JournaledFile; nlink: number; volume: number }
  /** The directories that a journal's batch made and removed in the slot, and the room it used. */
  | {
      kind: 'journal';
      slot: number;
      session: string;
      made: number[];
      removed: number[];
      spentBytes: number;
    };

export interface CoordinatorAddress {
  tier: 'index' | 'mds';
  slot: number;
}

/** What a committed transaction does at one participant. */
export interface Decision {
  slot: number;
  /**
   * Tells the reservation that the coordinator saw from one that a late duplicate of its request
   * made afterwards.
   */
  token: number;
  changes: Change[];
  /** The coordinator's time, which the changed files and directories get. */
  timeNs: bigint;
  /**
   * The same for all participants and the coordinator, so that no view of the past shows a part of
   * the transaction.
   */
  stampMs: number;
}

/** A participant's promise to carry out whatever the coordinator decides. */
export interface PreparedTransaction {
  coordinator: CoordinatorAddress;
  /** See `Decision.token`. */
  token: number;
  /** Of the rows that it has reserved. */
  keys: string[];
  /** When it last reserved a row. */
  atMs: number;
  /** The decision will not be stamped earlier. */
  stampMs: number;
}
