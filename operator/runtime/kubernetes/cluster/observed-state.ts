import type { KubernetesObject } from '@kubernetes/client-node';
import { joinAddress } from '../../../../core/address.ts';
import type { Role } from '../../../../core/cluster/table.ts';
import { DirPathError } from '../../../../core/errors.ts';
import { POOL_LABEL, parseServerName, ROLE_LABEL } from '../../../api/names.ts';
import type { World } from '../../../plan/observed-state.ts';
import type { Cache } from '../client/cache.ts';
import { type Caches, poolsOf } from '../client/caches.ts';
import type { Owner } from '../client/owner.ts';
import { type Domains, instanceOf } from './instances.ts';
import { CLAIM_PREFIX, HTTP_PORT, WIRE_PORT } from './workloads.ts';

export const nameOf = ({ metadata }: KubernetesObject): string => metadata?.name ?? '';

export function labelled<T extends KubernetesObject>(cache: Cache<T>, owner: Owner): T[] {
  return cache.all(owner.namespace).filter((object) => owner.isLabelOn(object));
}

export async function observeWorld(
  caches: Caches,
  owner: Owner,
  domains: Domains,
  image: string,
): Promise<World> {
  const cluster = caches.DirPathCluster.get(owner.namespace, owner.name);
  if (cluster?.metadata.uid !== owner.uid || cluster.metadata.deletionTimestamp) {
    throw new DirPathError('ENOENT', 'the cluster has been deleted');
  }
  const pods = labelled(caches.Pod, owner).filter((pod) => parseServerName(nameOf(pod)));
  const nodes = await domains.of(pods);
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
    groups: labelled(caches.StatefulSet, owner).map(({ metadata }) => {
      return {
        pool: metadata?.labels?.[POOL_LABEL] ?? '',
        role: metadata?.labels?.[ROLE_LABEL] as Role,
      };
    }),
    instances: new Map(
      pods.map((pod) => [
        nameOf(pod),
        instanceOf(pod, nodes.get(pod.spec?.nodeName ?? '')?.domain),
      ]),
    ),
    endpoints: new Map(endpoints),
    volumes: labelled(caches.PersistentVolumeClaim, owner)
      .filter(({ metadata, spec }) => spec?.volumeName && !metadata?.deletionTimestamp)
      .map((claim) => nameOf(claim).slice(CLAIM_PREFIX.length))
      .filter((name) => parseServerName(name)),
  };
}
