import { type KubeConfig, Watch } from '@kubernetes/client-node';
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
): Cache<Objects[K]> {
  const source: Source<Objects[K]> = {
    list: () => api.list(kind, namespace, labelSelector),
    watch: (resourceVersion, changed) =>
      new Promise((resolve, reject) => {
        const query = {
          resourceVersion,
          labelSelector,
          allowWatchBookmarks: true,
          timeoutSeconds: WATCH_SECONDS,
        };
        const ended = (error: unknown): void => (error ? reject(error) : resolve());
        new Watch(config).watch(pathOf(kind, namespace), query, changed, ended).catch(reject);
      }),
  };
  const cache = new Cache<Objects[K]>();
  void cache.follow(source, systemEnvironment, logger.child({ kind }));
  return cache;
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
  };
}

export type Caches = ReturnType<typeof startCaches>;

export function poolsOf(caches: Caches, namespace?: string): Objects['MdsPool'][] {
  return [...caches.MdsPool.all(namespace), ...caches.OsdPool.all(namespace)].filter(
    ({ metadata }) => !metadata.deletionTimestamp,
  );
}
