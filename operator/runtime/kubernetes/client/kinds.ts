import type {
  CoreV1Event,
  KubernetesObject,
  V1Lease,
  V1Node,
  V1PersistentVolume,
  V1PersistentVolumeClaim,
  V1Pod,
  V1PodDisruptionBudget,
  V1Secret,
  V1Service,
  V1StatefulSet,
  V1StorageClass,
} from '@kubernetes/client-node';
import { API_VERSION, type Cluster, type Pool } from '../../../api/resources.ts';

/** Objects are plain JSON here, so times are strings whatever the client's types say. */
export interface Objects {
  DirPathCluster: Cluster & KubernetesObject;
  MdsPool: Pool & KubernetesObject;
  OsdPool: Pool & KubernetesObject;
  MappingTable: KubernetesObject & { spec: unknown };
  StatefulSet: V1StatefulSet;
  Pod: V1Pod;
  Service: V1Service;
  PersistentVolumeClaim: V1PersistentVolumeClaim;
  PodDisruptionBudget: V1PodDisruptionBudget;
  Secret: V1Secret;
  Event: CoreV1Event;
  Lease: V1Lease;
  Node: V1Node;
  PersistentVolume: V1PersistentVolume;
  StorageClass: V1StorageClass;
}

export type Kind = keyof Objects;

const API_VERSIONS: Partial<Record<Kind, string>> = {
  DirPathCluster: API_VERSION,
  MdsPool: API_VERSION,
  OsdPool: API_VERSION,
  MappingTable: API_VERSION,
  StatefulSet: 'apps/v1',
  PodDisruptionBudget: 'policy/v1',
  Lease: 'coordination.k8s.io/v1',
  StorageClass: 'storage.k8s.io/v1',
};

export function apiVersionOf(kind: Kind): string {
  return API_VERSIONS[kind] ?? 'v1';
}

export function pathOf(kind: Kind, namespace?: string, name?: string): string {
  const version = apiVersionOf(kind);
  const scope = namespace ? `/namespaces/${namespace}` : '';
  const plural = kind.toLowerCase() + (kind.endsWith('s') ? 'es' : 's');
  return `/${version === 'v1' ? 'api' : 'apis'}/${version}${scope}/${plural}${name ? `/${name}` : ''}`;
}
