import type { Environment, Logger } from '../../core/environment.ts';
import type { Throttle } from '../../core/throttle.ts';
import type { ConnectionPool } from '../../core/wire/pool.ts';
import type { Store } from '../storage/store.ts';
import type { ClusterClock } from './cluster-clock.ts';
import type { Leases } from './leases/leases.ts';
import type { Peers } from './peers.ts';
import type { WriteBatch } from './write-batch.ts';

/** Running totals, which the metrics read. */
export interface Counters {
  /** Sent to joining copies. */
  movedBytes: number;
  checksumErrors: number;
  /** Copied out of segments that were being compacted. */
  compactedBytes: number;
}

/** What the slots of one server share. */
export interface Host {
  member: string;
  environment: Environment;
  logger: Logger;
  pool: ConnectionPool;
  store: Store;
  peers: Peers;
  leases: Leases;
  moves: Throttle;
  counters: Counters;
  clusterClock: ClusterClock;
  /** See `Service.tagsWithAPast`. */
  hasPast(key: string): boolean;
  diskFull(): boolean;
  /** See `Service.salvage`. */
  salvage(batch: WriteBatch): void;
}
