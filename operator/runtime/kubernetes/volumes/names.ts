import type { V1PersistentVolume } from '@kubernetes/client-node';
import { CSI_DRIVER } from '../../../../core/admin/csi.ts';
import { GROUP } from '../../../api/resources.ts';

/** On a PersistentVolume whose directory is to be deleted with it. */
export const FINALIZER = `${GROUP}/delete-directory`;
/**
 * On a PersistentVolume once its directory exists. One that goes missing later is not replaced by
 * an empty one.
 */
export const CREATED_ANNOTATION = `${GROUP}/created`;

export interface ClusterName {
  namespace: string;
  name: string;
}

export const showCluster = ({ namespace, name }: ClusterName): string => `${namespace}/${name}`;
export const volumeName = (claimUid: string): string => `pvc-${claimUid}`;
export const secretName = (volume: string): string => `dirpath-${volume}`;
export const handleOf = (cluster: ClusterName, volume: string): string =>
  `${showCluster(cluster)}/${volume}`;

const HANDLE = /^([-a-z0-9]{1,63})\/([-a-z0-9]{1,63})\/(pvc-[-0-9a-f]{36})$/;

/**
 * Undefined unless the handle names the PersistentVolume's own directory, which no other can share
 * a name with.
 */
export function clusterOfVolume({ metadata, spec }: V1PersistentVolume): ClusterName | undefined {
  const [, namespace, name, volume] = HANDLE.exec(spec?.csi?.volumeHandle ?? '') ?? [];
  const isOwn = spec?.csi?.driver === CSI_DRIVER && volume === metadata?.name;
  return isOwn && namespace && name ? { namespace, name } : undefined;
}
