import type { Role } from '../../core/cluster/table.ts';
import type { ServerSettings } from '../api/fields.ts';
import type { Cluster, ClusterSpec, Pool } from '../api/resources.ts';
import type { Server } from './observation.ts';

/** A server's pod or process. */
export interface Instance {
  /** Of the template that it was started from. */
  revision: string;
  state: 'starting' | 'running' | 'stopping';
  domain?: string;
  /** Why it does not run, if the runtime knows. */
  problem?: string;
}

/** All that a runtime knows of one cluster: its spec, and what exists of its servers. */
export interface World {
  cluster: Cluster;
  pools: Pool[];
  /** The image for a cluster that names none. */
  image?: string;
  /**
   * The groups that exist, whether or not their pool still does. `problem` is why a group lacks
   * instances, if the runtime knows.
   */
  groups: { pool: string; role: Role; problem?: string | undefined }[];
  /** These two are by server name. */
  instances: ReadonlyMap<string, Instance>;
  endpoints: ReadonlyMap<string, NonNullable<Server['endpoint']>>;
  /** The names of the servers that have a volume, running or not. */
  volumes: string[];
  /** Of those whose volume is to go as soon as no instance uses it. They are not in `volumes`. */
  deletedVolumes: string[];
  /** Of those whose volume has served a spare, and so is to go once it is empty and unused. */
  spareVolumes: string[];
  /** The servers whose instance or volume is on a node that is gone or not ready, with the cause. */
  lost: ReadonlyMap<string, string>;
}

/** A change to any of this but the storage size restarts the servers. */
export type Template = ServerSettings &
  Pick<ClusterSpec, 'image' | 'imagePullSecrets' | 'logLevel' | 'restartedAt'>;

/** The servers to run for one pool, or for the index. */
export interface Group {
  name: string;
  pool: string;
  role: Role;
  /** As many as the spec asks for, and more while they hold slots or stand in for lost ones. */
  replicas: number;
  /** Missing once the pool is deleted. Its servers stay as they are until they have drained. */
  pattern?: Pattern;
  /** Those that stand in for others. */
  spares: string[];
  /** Servers of the whole tier, which must not all be on one node. Empty if they may. */
  apart: string[];
}

export interface Pattern {
  template: Template;
  revision: string;
  /** What the first release calls the same template. Its servers need no restart. */
  formerRevision: string;
}

/** Which servers of a tier may be stopped for reasons other than ours, such as a node drain. */
export interface Budget {
  /** Any others may. */
  guarded: string[];
  /** How many of these. */
  mayStop: 0 | 1;
}
