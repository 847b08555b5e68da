import { isDeepStrictEqual } from 'node:util';
import type { V1PersistentVolume, V1PersistentVolumeClaim } from '@kubernetes/client-node';
import { SECRET_FIELDS } from '../../../../core/admin/csi.ts';
import { DirPathError, messageOf } from '../../../../core/errors.ts';
import { bytesOf } from '../../../../core/quantity.ts';
import type { Api } from '../client/api.ts';
import { nameOf } from '../cluster/inventory.ts';
import { encodeConnection } from '../cluster/secrets.ts';
import { type ClusterName, CREATED_ANNOTATION, FINALIZER, secretName } from './names.ts';
import type { Stores } from './stores.ts';

// A PersistentVolume is made before its directory and deleted after it, so a crash leaves no
// directory that nothing names. Every step can be cut short and taken again.

export type VolumeApi = Pick<Api, 'get' | 'create' | 'apply' | 'merge' | 'delete'>;

export interface Means {
  api: VolumeApi;
  stores: Stores;
}

/** The version makes it fail if the PersistentVolume has changed since it was judged. */
export function setFinalizer(
  api: VolumeApi,
  volume: V1PersistentVolume,
  wanted: boolean,
): Promise<void> {
  const { resourceVersion, finalizers: all = [] } = volume.metadata ?? {};
  const finalizers = [...all.filter((name) => name !== FINALIZER), ...(wanted ? [FINALIZER] : [])];
  return api.merge('PersistentVolume', '', nameOf(volume), {
    metadata: { resourceVersion, finalizers },
  });
}

/**
 * Kubernetes lets a kubelet read it only while one of its pods uses the volume, and deletes it with
 * the volume.
 */
async function ensureSecret(
  api: VolumeApi,
  volume: V1PersistentVolume,
  namespace: string,
  data: object,
): Promise<void> {
  const name = secretName(nameOf(volume));
  const ownerReferences = [
    { apiVersion: 'v1', kind: 'PersistentVolume', name: nameOf(volume), uid: volume.metadata?.uid },
  ];
  const existing = await api.get('Secret', namespace, name);
  if (
    isDeepStrictEqual(
      [existing?.data ?? {}, existing?.metadata?.ownerReferences],
      [data, ownerReferences],
    )
  )
    return;
  const labels = { 'app.kubernetes.io/name': 'dirpath' };
  await api.apply('Secret', { metadata: { name, namespace, labels, ownerReferences }, data });
}

/** Gives the volume its directory, its quota and its keys. */
export function serve(
  { api, stores }: Means,
  volume: V1PersistentVolume,
  cluster: ClusterName,
  limitBytes: number,
): Promise<void> {
  const { name = '', uid = '', annotations } = volume.metadata ?? {};
  return stores.use(cluster, async ({ store, connectionTo }) => {
    if (!annotations?.[CREATED_ANNOTATION]) {
      await store.create(name, uid, limitBytes);
      await api.merge('PersistentVolume', '', name, {
        metadata: { uid, annotations: { [CREATED_ANNOTATION]: 'true' } },
      });
    }
    const directory = await store.setLimit(name, limitBytes);
    if (directory === undefined) {
      // A cluster that started empty under its old key would give the old id to another directory.
      await ensureSecret(api, volume, cluster.namespace, {});
      throw new DirPathError(
        'ENOENT',
        `the volume /volumes/${name} is gone; move it back, or delete the claim`,
      );
    }
    await ensureSecret(api, volume, cluster.namespace, {
      [SECRET_FIELDS.readWrite]: encodeConnection(
        connectionTo(name, directory, { readOnly: false }),
      ),
      [SECRET_FIELDS.readOnly]: encodeConnection(connectionTo(name, directory, { readOnly: true })),
    });
  });
}

/** Call it once the quota is in force. Resolves with whether the claim has grown. */
export async function recordSize(
  api: VolumeApi,
  volume: V1PersistentVolume,
  claim: V1PersistentVolumeClaim | undefined,
  storage: string,
): Promise<boolean> {
  const isBelow = (size: string | undefined): boolean =>
    (bytesOf(size) ?? Number.NaN) < (bytesOf(storage) as number);
  if (isBelow(volume.spec?.capacity?.storage)) {
    const patch = { metadata: { uid: volume.metadata?.uid }, spec: { capacity: { storage } } };
    await api.merge('PersistentVolume', '', nameOf(volume), patch);
  }
  if (!claim || !isBelow(claim.status?.capacity?.storage)) return false;
  const { namespace = '', name, uid } = claim.metadata ?? {};
  await api.merge('PersistentVolumeClaim', namespace, `${name}/status`, {
    metadata: { uid },
    status: { capacity: { storage } },
  });
  return true;
}

/** Deletes the directory, and then the PersistentVolume. */
export async function reclaim(
  { api, stores }: Means,
  volume: V1PersistentVolume,
  cluster: ClusterName,
): Promise<void> {
  const { name = '', uid = '', finalizers } = volume.metadata ?? {};
  const removed =
    (await stores.isGoneForGood(cluster)) ||
    (await stores
      .use(cluster, ({ store }) => store.remove(name, uid))
      .catch((error) => {
        const remedy = 'to give up and keep the files, set persistentVolumeReclaimPolicy to Retain';
        throw new DirPathError('EAGAIN', `${messageOf(error)}; ${remedy}`);
      }));
  if (finalizers?.includes(FINALIZER)) await setFinalizer(api, volume, false);
  if (removed) return api.delete('PersistentVolume', volume);
  throw new DirPathError(
    'EPERM',
    `it did not create /volumes/${name}, so no file is deleted; delete the PersistentVolume yourself`,
  );
}
