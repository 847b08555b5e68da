import { type KubeConfig, type V1Node, Watch } from '@kubernetes/client-node';
import type { Logger } from 'pino';
import { systemEnvironment } from '../../../../core/system/environment.ts';
import { CLUSTER_LABEL } from '../../../api/names.ts';
import type { Api } from './api.ts';
import { Cache, type Source } from './cache.ts';
import { type Kind, type Objects, pathOf } from './kinds.ts';

/**
 * The client gives up on a watch after 30 s without an event, so the server is asked to end it
 * before.
 */
const WATCH_SECONDS = 25;

export function startCache<K extends Kind>(
  config: KubeConfig,
  api: Api,
  kind: K,
  namespace: string | undefined,
  labelSelector: string,
  logger: Logger,
  trim: (object: Objects[K]) => Objects[K] = (object) => object,
): Cache<Objects[K]> {
  const source: Source<Objects[K]> = {
    async list() {
      const { metadata, items } = await api.list(kind, namespace, { labelSelector });
      return { metadata, items: items.map(trim) };
    },
    watch: (resourceVersion, changed) =>
      new Promise((resolve, reject) => {
        const query = {
          resourceVersion,
          labelSelector,
          allowWatchBookmarks: true,
          timeoutSeconds: WATCH_SECONDS,
        };
        const ended = (error: unknown): void => (error ? reject(error) : resolve());
        const told = (type: string, object: Objects[K]): void =>
          changed(type, type === 'ERROR' ? object : trim(object));
        new Watch(config).watch(pathOf(kind, namespace), query, told, ended).catch(reject);
      }),
  };
  const cache = new Cache<Objects[K]>();
  void cache.follow(source, systemEnvironment, logger.child({ kind }));
  return cache;
}

/** A Node lists all its images, and there may be thousands of nodes. */
function trimNode({ metadata, spec, status }: V1Node): V1Node {
  const { name, labels, resourceVersion } = metadata ?? {};
  return {
    metadata: { name, labels, resourceVersion },
    spec: { taints: spec?.taints },
    status: { conditions: status?.conditions?.filter(({ type }) => type === 'Ready') },
  };
}

/** Secrets are not among them, so that the operator needs no right to list any. */
export function startCaches(
  config: KubeConfig,
  api: Api,
  namespace: string | undefined,
  logger: Logger,
) {
  const follow = <K extends Kind>(kind: K, labelSelector = ''): Cache<Objects[K]> =>
    startCache(config, api, kind, namespace, labelSelector, logger);
  return {
    DirPathCluster: follow('DirPathCluster'),
    MdsPool: follow('MdsPool'),
    OsdPool: follow('OsdPool'),
    StatefulSet: follow('StatefulSet', CLUSTER_LABEL),
    Pod: follow('Pod', CLUSTER_LABEL),
    Service: follow('Service', CLUSTER_LABEL),
    PersistentVolumeClaim: follow('PersistentVolumeClaim', CLUSTER_LABEL),
    PodDisruptionBudget: follow('PodDisruptionBudget', CLUSTER_LABEL),
    Node: startCache(config, api, 'Node', undefined, '', logger, trimNode),
    PersistentVolume: startCache(config, api, 'PersistentVolume', undefined, '', logger),
  };
}

export type Caches = ReturnType<typeof startCaches>;

export function poolsOf(caches: Caches, namespace?: string): Objects['MdsPool'][] {
  return [...caches.MdsPool.all(namespace), ...caches.OsdPool.all(namespace)].filter(
    ({ metadata }) => !metadata.deletionTimestamp,
  );
}
