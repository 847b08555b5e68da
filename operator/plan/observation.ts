import type { Levels } from '../../core/cluster/feature-level.ts';
import type { Report } from '../../core/cluster/report.ts';
import type { Consistency, Role, Table } from '../../core/cluster/table.ts';
import type { BalancerSpec, Capacity } from '../api/balancing.ts';
import type { LoadSample } from './samples.ts';

/** What the user asks of one tier. */
export interface TierSpec {
  /** The id that a first table gets. */
  cluster: string;
  tier: Role;
  slots: number;
  copies: number;
  minCopies: number;
  moveBytesPerSecond: number;
  /** How long a member that was taken out of a slot keeps its place there. */
  repairAfterMs: number;
  /** Ids of members whose data the user has given up. */
  acceptLoss: string[];
  /** Missing for the OSDs, whose chunks never change. */
  consistency?: Consistency;
  /** Missing for the OSDs, and while the spec has only the defaults. */
  retention?: Table['retention'];
  /** Missing for the index, which has one slot. */
  balancer?: BalancerSpec;
  /** Missing while the paths have not been looked up; the table's pins stay meanwhile. */
  pins?: { directory: number; pool: string }[] | undefined;
}

/** A pod or local process that runs, or should. Which member it is depends on its volume. */
export interface Server {
  name: string;
  role: Role;
  pool: string;
  weight: number;
  capacity?: Capacity;
  /** False once the spec no longer asks for it, or its volume is being deleted. */
  wanted: boolean;
  /** Missing until it has been given one. */
  endpoint?: { address: string; metricsUrl: string };
  /** `zone/node` or `node`. Missing until it has been scheduled. */
  domain?: string;
}

/** What the operator's polls last got from a server. */
export interface Sighting {
  report: Report;
  /** The report is recent. */
  answering: boolean;
  /** Members that answer the operator but have lastingly not answered this server. */
  cutOff: string[];
}

export interface TierObservation {
  spec: TierSpec;
  table: Table | undefined;
  /** Servers of other tiers are ignored. */
  servers: Server[];
  /** By server name. */
  sightings: ReadonlyMap<string, Sighting>;
  /** Ids of members that have been silent for long enough to be declared down. */
  silent: ReadonlySet<string>;
  /** What `planLevels` has decided for all tiers. Without it, the table's levels stay. */
  levels?: Levels;
  /** Of the metadata tier, oldest first. */
  samples?: LoadSample[];
  wallMs: number;
}

export interface PlanEvent {
  type: 'Normal' | 'Warning';
  reason: string;
  message: string;
  /** What the balancer measured and did. */
  figures?: Record<string, number>;
}
