import { DirPathError } from '../../../core/errors.ts';
import { type Manifest, parseManifest } from '../../api/manifests.ts';
import { API_VERSION, POOL_ROLES, type Pool } from '../../api/resources.ts';
import type { Spec } from './spec-store.ts';

/**
 * The name in the small example, so that it can be applied to a cluster that was started without a
 * file.
 */
const DEFAULT_NAME = 'demo';

/** What the command line can say without a manifest. */
export interface Sizes {
  mds?: number;
  osd?: number;
  copies?: number;
  maxFeatureLevel?: number;
  /** Which pool `mds` and `osd` mean, where there are several. */
  pool?: string;
}

function manifestOf(kind: Manifest['kind'], name: string, spec: object): Manifest {
  return parseManifest(
    { apiVersion: API_VERSION, kind, metadata: { name }, spec },
    'the command line',
  );
}

function resize(
  spec: Spec,
  kind: Pool['kind'],
  name: string | undefined,
  replicas: number,
): Manifest {
  const pools = spec.pools.filter((pool) => pool.kind === kind);
  const [pool, another] = pools.filter(
    ({ metadata }) => name === undefined || metadata.name === name,
  );
  if (pool && !another) return manifestOf(kind, pool.metadata.name, { ...pool.spec, replicas });
  if (pools.length === 0) throw new DirPathError('EINVAL', `there is no ${kind}; apply one`);
  const names = pools.map(({ metadata }) => metadata.name).join(', ');
  throw new DirPathError(
    'EINVAL',
    `choose an ${kind} with \`dirpath scale ${POOL_ROLES[kind]} N --pool NAME\`: ${names}`,
  );
}

/**
 * The manifests of a new cluster with these sizes, or the changes that give them to an existing
 * one.
 */
export function manifestsFor(spec: Spec | undefined, sizes: Sizes): Manifest[] {
  const { maxFeatureLevel } = sizes;
  const held = maxFeatureLevel === undefined ? {} : { maxFeatureLevel };
  if (!spec) {
    const { mds = 3, osd = 2, copies = Math.max(1, Math.min(2, mds, osd)) } = sizes;
    const clusterRef = { name: DEFAULT_NAME };
    return [
      manifestOf('DirPathCluster', DEFAULT_NAME, { copies, ...held }),
      manifestOf('MdsPool', DEFAULT_NAME, { clusterRef, replicas: mds }),
      manifestOf('OsdPool', DEFAULT_NAME, { clusterRef, replicas: osd }),
    ];
  }
  const { mds, osd, copies, pool } = sizes;
  const { cluster } = spec;
  const changes = { ...(copies !== undefined && { copies }), ...held };
  return [
    ...(Object.keys(changes).length === 0
      ? []
      : [manifestOf('DirPathCluster', cluster.metadata.name, { ...cluster.spec, ...changes })]),
    ...(mds === undefined ? [] : [resize(spec, 'MdsPool', pool, mds)]),
    ...(osd === undefined ? [] : [resize(spec, 'OsdPool', pool, osd)]),
  ];
}
