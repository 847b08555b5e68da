import type { V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { ALLOWED_MOUNT_OPTIONS, CSI_DRIVER, isMountOption } from '../../../../core/admin/csi.ts';
import { bytesOf, TOO_LARGE } from '../../../../core/quantity.ts';
import type { ObjectSpec } from '../client/api.ts';
import { type ClusterName, FINALIZER, handleOf, secretName, volumeName } from './names.ts';

/**
 * Kubernetes sets it once no existing volume fits, and with `WaitForFirstConsumer` once a pod needs
 * the claim.
 */
const PROVISIONER_ANNOTATION = 'volume.kubernetes.io/storage-provisioner';
export const PARAMETERS = ['clusterName', 'clusterNamespace'];

export type ClaimPlan = { refusal: string } | { cluster: ClusterName; volume: ObjectSpec };

function refusalOf(
  { spec = {} }: V1PersistentVolumeClaim,
  storageClass: V1StorageClass,
): string | undefined {
  const { metadata, parameters = {}, mountOptions } = storageClass;
  const unknown = Object.keys(parameters).find((key) => !PARAMETERS.includes(key));
  const inClass = `StorageClass ${metadata?.name}`;
  if (unknown)
    return `${inClass} has the unknown parameter ${unknown}; it takes ${PARAMETERS.join(' and ')}`;
  if (!parameters.clusterName)
    return `${inClass} must name a DirPathCluster in the parameter clusterName`;
  if (mountOptions?.some((option) => !isMountOption(option)))
    return `${inClass} has mountOptions other than ${ALLOWED_MOUNT_OPTIONS}; remove them`;
  if (spec.volumeMode === 'Block') return 'a volume is a file system; remove volumeMode: Block';
  if (spec.dataSource || spec.dataSourceRef)
    return 'a volume cannot be cloned or restored; remove dataSource';
  if (spec.selector) return 'a new volume has no labels to match; remove selector';
  if (spec.volumeAttributesClassName)
    return 'a volume has no attributes to set; remove volumeAttributesClassName';
  if (bytesOf(spec.resources?.requests?.storage) === undefined) return TOO_LARGE;
  return undefined;
}

/** The PersistentVolume that a claim needs from us, if any. */
export function planClaim(
  claim: V1PersistentVolumeClaim,
  storageClass?: V1StorageClass,
): ClaimPlan | undefined {
  const {
    metadata: { name, namespace = '', uid = '', annotations, deletionTimestamp } = {},
    spec = {},
  } = claim;
  const isOurs =
    storageClass?.provisioner === CSI_DRIVER &&
    annotations?.[PROVISIONER_ANNOTATION] === CSI_DRIVER;
  if (!isOurs || spec.volumeName || deletionTimestamp) return undefined;
  const refusal = refusalOf(claim, storageClass);
  if (refusal) return { refusal };

  const { parameters = {}, reclaimPolicy = 'Delete' } = storageClass;
  const cluster = {
    namespace: parameters.clusterNamespace || namespace,
    name: parameters.clusterName as string,
  };
  const volume = volumeName(uid);
  const isReading = (mode: string): number => Number(mode === 'ReadOnlyMany');
  return {
    cluster,
    volume: {
      metadata: {
        name: volume,
        namespace: '',
        annotations: { 'pv.kubernetes.io/provisioned-by': CSI_DRIVER },
        finalizers: reclaimPolicy === 'Delete' ? [FINALIZER] : [],
      },
      spec: {
        storageClassName: storageClass.metadata?.name,
        claimRef: { apiVersion: 'v1', kind: 'PersistentVolumeClaim', namespace, name, uid },
        capacity: { storage: spec.resources?.requests?.storage },
        // The kubelet tells the plugin only the first mode, so a writable one must come first.
        accessModes: spec.accessModes?.toSorted((a, b) => isReading(a) - isReading(b)),
        persistentVolumeReclaimPolicy: reclaimPolicy,
        ...(storageClass.mountOptions && { mountOptions: storageClass.mountOptions }),
        csi: {
          driver: CSI_DRIVER,
          volumeHandle: handleOf(cluster, volume),
          nodePublishSecretRef: { namespace: cluster.namespace, name: secretName(volume) },
        },
      },
    },
  };
}
