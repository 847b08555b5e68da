import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import type { V1PersistentVolumeClaim, V1StorageClass } from '@kubernetes/client-node';
import { expect } from 'vitest';
import { CSI_DRIVER } from '../../core/admin/csi.ts';

/** One server of each role, which is all that volumes need. */
export const TINY_CLUSTER = `
{ apiVersion: storage.dirpath.dev/v1alpha1, kind: DirPathCluster, metadata: { name: demo },
  spec: { copies: 1, slots: { mds: 4, osd: 4 } } }
---
{ apiVersion: storage.dirpath.dev/v1alpha1, kind: MdsPool, metadata: { name: demo },
  spec: { clusterRef: { name: demo }, replicas: 1 } }
---
{ apiVersion: storage.dirpath.dev/v1alpha1, kind: OsdPool, metadata: { name: demo },
  spec: { clusterRef: { name: demo }, replicas: 1 } }
`;

export function storageClass(fields: Partial<V1StorageClass> = {}): V1StorageClass {
  return {
    metadata: { name: 'dirpath' },
    provisioner: CSI_DRIVER,
    parameters: { clusterName: 'demo' },
    ...fields,
  };
}

/** As Kubernetes hands it to a provisioner. */
export function pendingClaim(spec: V1PersistentVolumeClaim['spec'] = {}): V1PersistentVolumeClaim {
  const uid = randomUUID();
  const annotations = { 'volume.kubernetes.io/storage-provisioner': CSI_DRIVER };
  return {
    metadata: { name: `claim-${uid}`, namespace: 'files', uid, annotations },
    spec: {
      storageClassName: 'dirpath',
      accessModes: ['ReadWriteMany'],
      resources: { requests: { storage: '1Mi' } },
      ...spec,
    },
  };
}

export const TRESPASS = join(import.meta.dirname, 'trespass.ts');

export function expectEveryAttemptRefused(outputOfTrespass: string): void {
  const { codes, intact, outcomes } = JSON.parse(outputOfTrespass);
  expect({ codes, intact }, JSON.stringify(outcomes)).toEqual({
    intact: true,
    codes: {
      paths: ['ENOENT'],
      'directory ids': ['ENOENT'],
      'their ids with our grants': ['EACCES'],
      'their ids with their grants': ['EACCES'],
      'their chunk in our file': ['EKEYEXPIRED'],
      administration: ['EPERM'],
    },
  });
}
