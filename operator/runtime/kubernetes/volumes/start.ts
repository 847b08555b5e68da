import type { KubeConfig } from '@kubernetes/client-node';
import type { Logger } from 'pino';
import { joinAddress } from '../../../../core/address.ts';
import type { OpenVolumeStore } from '../../../../core/admin/csi.ts';
import { systemEnvironment } from '../../../../core/system/environment.ts';
import { groupName, serverName } from '../../../api/names.ts';
import type { Api } from '../client/api.ts';
import { type Caches, startCache } from '../client/caches.ts';
import { Events } from '../client/events.ts';
import { WIRE_PORT } from '../cluster/workloads.ts';
import type { ClusterName } from './names.ts';
import { Provisioner } from './provisioner.ts';
import type { Site } from './stores.ts';

export const PROVISION_MS = 500;

function siteOf(caches: Caches, { namespace, name }: ClusterName): Site | undefined {
  const cluster = caches.DirPathCluster.get(namespace, name);
  if (!cluster || cluster.metadata.deletionTimestamp) return undefined;
  const addresses = Array.from(
    { length: cluster.spec.index.replicas ?? cluster.spec.copies },
    (_, ordinal) => {
      const host = caches.Service.get(namespace, serverName(groupName(name, 'index'), ordinal))
        ?.spec?.clusterIP;
      return host ? [joinAddress(host, WIRE_PORT)] : [];
    },
  ).flat();
  const unavailable = cluster.status?.conditions.find(
    ({ type, status }) => type === 'Available' && status !== 'True',
  );
  return {
    uid: cluster.metadata.uid,
    addresses,
    keys: cluster.status?.keys,
    trouble: unavailable?.message,
  };
}

/**
 * Returns one pass. It has caches and a queue of Events of its own, so that failover waits for none
 * of this.
 */
export function startProvisioner(
  config: KubeConfig,
  { api, caches }: { api: Api; caches: Caches },
  open: OpenVolumeStore,
  watchNamespace: string | undefined,
  logger: Logger,
): (leading: boolean) => void {
  const claims = startCache(config, api, 'PersistentVolumeClaim', watchNamespace, '', logger);
  const classes = startCache(config, api, 'StorageClass', undefined, '', logger);
  const events = new Events(api);
  const provisioner = new Provisioner(systemEnvironment, {
    api,
    open,
    watchNamespace,
    claims: () => claims.all(),
    volumes: () => caches.PersistentVolume.all(),
    storageClass: (name) => classes.get('', name),
    siteOf: (cluster) => siteOf(caches, cluster),
    record(kind, { metadata: { namespace, name = '', uid = '' } = {} }, event) {
      logger[event.type === 'Warning' ? 'warn' : 'info'](
        { kind, namespace, name, reason: event.reason },
        event.message,
      );
      events.record(kind, { namespace, name, uid }, event);
    },
  });
  return (leading) => provisioner.pass(leading && [claims, classes].every(({ filled }) => filled));
}
