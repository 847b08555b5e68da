import type { Table } from '../../core/cluster/table.ts';
import type { Shard } from '../../core/filesystem/shards.ts';
import type { Calls } from './calls.ts';
import type { Tally } from './server-counts.ts';
import type { Entry, Tree } from './tree.ts';

/** A rival that balances acts on a server with more than this times the mean load. */
export const OVERLOAD = 1.25;
/** The bytes of a server's number in any routing structure. */
export const SERVER_BYTES = 2;

/** Where things lie in the running cluster that the tree was read from. */
export interface Origin {
  table: Table;
  /** Of the directories that are split, or lie elsewhere than their id says. */
  shards: Map<Entry, Shard[]>;
  /** The slots that hold the attributes of the files in those. */
  homes: Map<Entry, number>;
}

export interface Setting {
  tree: Tree;
  servers: number;
  slots: number;
  copies: number;
  seed: number;
  /** How many directories a client caches, and each server. */
  cacheSize: number;
  /** How many real operations each simulated one stands for. */
  weight: number;
  origin?: Origin | undefined;
}

/**
 * One way to spread a tree over servers, which are numbered from 0. It places the whole tree when
 * it is made.
 */
export interface Strategy {
  /**
   * How the directories above an entry are checked: one by one, by an index, or by the entry's own
   * server.
   */
  readonly ancestors: 'walk' | 'index' | 'inline';
  /** What a rename displaces is fetched on its next use, and `locate` pays for that. */
  readonly isLazy?: boolean;

  serverOf(entry: Entry): number;
  /** Makes the calls that reach an entry. By default that is one lookup on its server. */
  locate?(entry: Entry, calls: Calls, isWrite: boolean): void;
  /** By default, each server that has entries of the directory is asked for them. */
  list?(directory: Entry, calls: Calls): void;

  added?(entry: Entry): void;
  /** Told for each entry of a subtree, before it goes. */
  removed?(entry: Entry): void;
  /** Told of the top entry only, before and after. */
  renaming?(entry: Entry): void;
  renamed?(entry: Entry, formerParent: Entry): void;

  /** At most once for each second of the workload. */
  tick?(nowMs: number): void;
  /** After each interval, with the calls that each server got in it. */
  balance?(load: Tally): void;
  /** Servers come and go at the end of the list. */
  resize(servers: number): void;

  /** What must be known to route any request, beside the servers' addresses and an index. */
  routingBytes(): number;
}

export function pathBytesOf(entry: Entry): number {
  return entry.path.reduce((bytes, name) => bytes + name.length + 1, 0);
}
