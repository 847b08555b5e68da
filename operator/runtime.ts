import type { Role, Table } from '../core/cluster/table.ts';
import type { ConnectionFile } from '../core/security/connection-file.ts';
import type { Keyring } from '../core/security/keyring.ts';
import type { Cluster, Pool } from './api/resources.ts';
import type { Status } from './api/status.ts';
import type { Finding } from './plan/findings.ts';
import type { PlanEvent } from './plan/observation.ts';
import type { Budget, Group, World } from './plan/observed-state.ts';

export interface StoredTable {
  table: Table;
  revision: string;
}

export interface TableStore {
  /** The most that tables which can wait may write, for a store that keeps old versions. */
  bytesPerSecond?: number | undefined;
  /** Never from a cache. */
  read(tier: Role): Promise<StoredTable | undefined>;
  /**
   * Rejects unless the stored revision is the expected one; no revision expects no table. Resolves
   * with the new.
   */
  swap(table: Table, expected: string | undefined): Promise<string>;
}

export interface KeyStore {
  /** For a spec that does not say. */
  tlsByDefault: boolean;
  read(): Promise<Keyring | undefined>;
  /**
   * Rejects if another has written since the last `read`. Servers get it as their key file, sooner
   * or later.
   */
  write(keyring: Keyring): Promise<void>;
  /** The texts in a Secret of the user's, by field. */
  readTlsSecret(name: string): Promise<Record<string, string> | undefined>;
}

/**
 * Where one cluster runs. Every method may be called again and again, and writes only what differs.
 */
export interface Runtime {
  tables: TableStore;
  keys: KeyStore;
  observe(): Promise<World>;
  ensureGroup(group: Group): Promise<void>;
  /** Resolves with what keeps the group's volumes below their size. */
  expandVolumes(group: Group): Promise<Finding[]>;
  /**
   * Stops the server gracefully, so that it comes back with this revision. False if it has it, or
   * would not get it yet.
   */
  restart(server: string, revision: string): Promise<boolean>;
  /** Says whether the volumes and the key are to outlive the cluster. */
  retainVolumes(retain: boolean): Promise<void>;
  /**
   * Has the server's volume go once no instance uses it. False if it has none. Like
   * `releaseVolume`, it acts on what `observe` last saw, and rejects if that has changed.
   */
  deleteVolume(server: string): Promise<boolean>;
  /** Ends the instance that keeps a deleted volume, so that the server gets an empty one. */
  releaseVolume(server: string): Promise<void>;
  limitDisruption(tier: Role, budget: Budget): Promise<void>;
  publishConnection(connection: ConnectionFile): Promise<void>;
  /** Removes the accept-loss annotation, unless it has changed since `cluster` was observed. */
  withdrawOrder(cluster: Cluster): Promise<void>;
  writeStatus(resource: Cluster | Pool, status: Status): Promise<void>;
  /** Best effort. */
  record(event: PlanEvent): void;
}
