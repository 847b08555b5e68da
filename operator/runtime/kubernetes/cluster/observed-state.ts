import type { V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { joinAddress } from '../../../../core/address.ts';
import type { Role } from '../../../../core/cluster/table.ts';
import { DirPathError } from '../../../../core/errors.ts';
import { POOL_LABEL, ROLE_LABEL } from '../../../api/names.ts';
import type { World } from '../../../plan/observed-state.ts';
import { type Caches, poolsOf } from '../client/caches.ts';
import type { Owner } from '../client/owner.ts';
import type { Causes } from './causes.ts';
import { instanceOf } from './instances.ts';
import { type Inventory, labelled, nameOf } from './inventory.ts';
import { HTTP_PORT, SPARE_ANNOTATION, WIRE_PORT } from './workloads.ts';

export function observeWorld(
  { caches, image }: { caches: Caches; image: string },
  owner: Owner,
  inventory: Inventory,
  causes: Causes,
): World {
  const cluster = caches.DirPathCluster.get(owner.namespace, owner.name);
  if (cluster?.metadata.uid !== owner.uid || cluster.metadata.deletionTimestamp) {
    throw new DirPathError('ENOENT', 'the cluster has been deleted');
  }
  causes.sweep();
  const { pods, claims } = inventory;
  const claimed = (test: (claim: V1PersistentVolumeClaim) => unknown): string[] =>
    [...claims].flatMap(([server, claim]) => (test(claim) ? [server] : []));
  const losses = [...new Set([...pods.keys(), ...claims.keys()])].flatMap((server) => {
    const cause = inventory.lossOf(server);
    return cause ? [[server, cause] as const] : [];
  });
  const endpoints = labelled(caches.Service, owner).flatMap((service) => {
    const host = service.spec?.clusterIP;
    if (!host) return [];
    const endpoint = {
      address: joinAddress(host, WIRE_PORT),
      metricsUrl: `http://${joinAddress(host, HTTP_PORT)}/metrics`,
    };
    return [[nameOf(service), endpoint] as const];
  });
  return {
    cluster,
    pools: poolsOf(caches, owner.namespace).filter(
      ({ spec }) => spec.clusterRef.name === owner.name,
    ),
    image,
    groups: labelled(caches.StatefulSet, owner).map((set) => ({
      pool: set.metadata?.labels?.[POOL_LABEL] ?? '',
      role: set.metadata?.labels?.[ROLE_LABEL] as Role,
      problem: (set.status?.replicas ?? 0) < (set.spec?.replicas ?? 0) ? causes.of(set) : undefined,
    })),
    instances: new Map(
      [...pods].map(([server, pod]) => [
        server,
        instanceOf(pod, claims.get(server), inventory.domainOf(server), causes),
      ]),
    ),
    endpoints: new Map(endpoints),
    volumes: claimed(({ metadata, spec }) => spec?.volumeName && !metadata?.deletionTimestamp),
    deletedVolumes: claimed(({ metadata }) => metadata?.deletionTimestamp),
    spareVolumes: claimed(
      ({ metadata }) => metadata?.annotations?.[SPARE_ANNOTATION] && !metadata.deletionTimestamp,
    ),
    lost: new Map(losses),
  };
}
