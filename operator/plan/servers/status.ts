import type { Role, Tables } from '../../../core/cluster/table.ts';
import { CLUSTER_LABEL, POOL_LABEL, ROLE_LABEL } from '../../api/names.ts';
import { type Cluster, POOL_ROLES, type Pool } from '../../api/resources.ts';
import { CONDITIONS, type Condition, type ConditionType, type Status } from '../../api/status.ts';
import { breaks, type Finding, REASONS } from '../findings.ts';
import type { Server } from '../observation.ts';
import type { TierHealth } from '../recovery/health.ts';

const MAX_MESSAGES = 3;
const ORDER = Object.keys(REASONS);

export interface Assessment {
  findings: Finding[];
  /** The fingerprint of the current generation, once it is known. */
  keys?: string | undefined;
  /** Missing until there are tables. */
  featureLevel?: number | undefined;
  servers: (Server & { answering: boolean })[];
}

function conditionOf(
  resource: Cluster | Pool,
  type: ConditionType,
  findings: Finding[],
  wallMs: number,
): Condition {
  const causes = findings
    .filter((finding) => breaks(finding, type))
    .sort((left, right) => ORDER.indexOf(left.reason) - ORDER.indexOf(right.reason));
  const status = causes.length > 0 ? 'False' : 'True';
  const before = resource.status?.conditions.find((condition) => condition.type === type);
  return {
    type,
    status,
    reason: causes[0]?.reason ?? type,
    message: [...new Set(causes.map(({ message }) => message))].slice(0, MAX_MESSAGES).join('. '),
    observedGeneration: resource.metadata.generation,
    lastTransitionTime:
      before?.status === status
        ? before.lastTransitionTime
        : `${new Date(wallMs).toISOString().slice(0, 19)}Z`,
  };
}

/** The same findings give the same status, so an idle cluster writes nothing. */
export function statusOf(resource: Cluster | Pool, assessment: Assessment, wallMs: number): Status {
  let { findings, servers } = assessment;
  let types = Object.keys(CONDITIONS) as ConditionType[];
  let selector = `${CLUSTER_LABEL}=${resource.metadata.name}`;
  if (resource.kind !== 'DirPathCluster') {
    const role = POOL_ROLES[resource.kind];
    findings = findings.filter(({ tier }) => tier === undefined || tier === role);
    servers = servers.filter(
      (server) => server.role === role && server.pool === resource.metadata.name,
    );
    types = ['Ready'];
    selector = `${POOL_LABEL}=${resource.metadata.name},${ROLE_LABEL}=${role}`;
  }
  const keys =
    resource.kind === 'DirPathCluster' ? (assessment.keys ?? resource.status?.keys) : undefined;
  const featureLevel =
    resource.kind === 'DirPathCluster'
      ? (assessment.featureLevel ?? resource.status?.featureLevel)
      : undefined;
  return {
    observedGeneration: resource.metadata.generation,
    replicas: servers.length,
    readyReplicas: servers.filter(({ answering }) => answering).length,
    selector,
    ...(keys && { keys }),
    ...(featureLevel && { featureLevel }),
    conditions: types.map((type) => conditionOf(resource, type, findings, wallMs)),
  };
}

export function statusWithoutCluster(pool: Pool, wallMs: number): Status {
  const message = `there is no DirPathCluster named ${pool.spec.clusterRef.name}; create it, or delete this pool`;
  return statusOf(
    pool,
    { findings: [{ reason: 'ClusterNotFound', message }], servers: [] },
    wallMs,
  );
}

export interface ClusterAssessment extends Assessment {
  tables: Tables;
  tiers: Partial<Record<Role, TierHealth>>;
  /** Every slot is served, and every server that answers has the current tables. */
  serving: boolean;
}
