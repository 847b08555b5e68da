import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { bytesOf, TOO_LARGE } from '../../../../core/quantity.ts';
import { clusterOfVolume, FINALIZER } from './names.ts';

export type VolumePlan =
  | { step: 'nothing' | 'delete' }
  | { step: 'refuse'; refusal: string }
  | { step: 'finalizer'; wanted: boolean }
  /** It needs a directory, a quota of this size, and keys. */
  | { step: 'serve'; size: string; limitBytes: number };

/** The claim, if the two are bound to each other. */
export function boundClaim(
  { metadata, spec }: V1PersistentVolume,
  claim: V1PersistentVolumeClaim | undefined,
): V1PersistentVolumeClaim | undefined {
  return claim?.metadata?.uid === spec?.claimRef?.uid && claim?.spec?.volumeName === metadata?.name
    ? claim
    : undefined;
}

/** The next step for a PersistentVolume of our driver. */
export function planVolume(
  volume: V1PersistentVolume,
  claim: V1PersistentVolumeClaim | undefined,
): VolumePlan {
  const { metadata = {}, spec = {}, status = {} } = volume;
  const deletes = spec.persistentVolumeReclaimPolicy === 'Delete';
  const held = metadata.finalizers?.includes(FINALIZER) ?? false;
  // Only Kubernetes can tell that a claim is gone: ours is a cache, and may cover one namespace.
  const released = status.phase === 'Released' && spec.claimRef?.uid !== undefined;
  if (!clusterOfVolume(volume)) {
    if (held) return { step: 'finalizer', wanted: false };
    if (!released || !deletes) return { step: 'nothing' };
    return {
      step: 'refuse',
      refusal:
        'its volumeHandle is not its own directory, so no file is deleted; delete the PersistentVolume yourself',
    };
  }
  if (released && deletes) return { step: 'delete' };
  // One that is being deleted waits for its claim, and will never get a claim if it has none.
  const wanted = deletes && (!metadata.deletionTimestamp || (held && status.phase === 'Bound'));
  if (wanted !== held) return { step: 'finalizer', wanted };
  if (metadata.deletionTimestamp && status.phase !== 'Bound') return { step: 'nothing' };

  const capacity = spec.capacity?.storage;
  const request = boundClaim(volume, claim)?.spec?.resources?.requests?.storage;
  const capacityBytes = bytesOf(capacity);
  const requestBytes = bytesOf(request);
  if (capacityBytes === undefined) return { step: 'refuse', refusal: TOO_LARGE };
  return requestBytes !== undefined && requestBytes > capacityBytes
    ? { step: 'serve', size: request as string, limitBytes: requestBytes }
    : { step: 'serve', size: capacity as string, limitBytes: capacityBytes };
}
