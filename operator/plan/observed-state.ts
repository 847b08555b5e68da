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
  /** The groups that exist, whether or not their pool still does. */
  groups: { pool: string; role: Role }[];
  /** These two are by server name. */
  instances: ReadonlyMap<string, Instance>;
  endpoints: ReadonlyMap<string, NonNullable<Server['endpoint']>>;
  /** The names of the servers that have a volume, running or not. */
  volumes: string[];
}

/** A change to any of this restarts the servers. */
export type Template = ServerSettings &
  Pick<ClusterSpec, 'image' | 'imagePullSecrets' | 'logLevel' | 'restartedAt'>;

/** The servers to run for one pool, or for the index. */
export interface Group {
  name: string;
  pool: string;
  role: Role;
  /** As many as the spec asks for, and more while they hold slots. */
  replicas: number;
  /** Missing once the pool is deleted. Its servers stay as they are until they have drained. */
  pattern?: { template: Template; revision: string };
}
