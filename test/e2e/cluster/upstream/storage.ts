import { chmod, mkdir } from 'node:fs/promises';
import { run } from '../command.ts';
import { NODE_NAME } from './network.ts';

/**
 * How many claims one cluster can ever bind: a released volume is retained, so each claim gets an
 * empty one.
 */
const VOLUMES = 100;

/** The name of kind's default class. */
const CLASS = 'standard';

export async function createStorage(): Promise<void> {
  const items: object[] = [
    {
      apiVersion: 'storage.k8s.io/v1',
      kind: 'StorageClass',
      metadata: {
        name: CLASS,
        annotations: { 'storageclass.kubernetes.io/is-default-class': 'true' },
      },
      provisioner: 'kubernetes.io/no-provisioner',
      volumeBindingMode: 'WaitForFirstConsumer',
    },
  ];
  for (let index = 0; index < VOLUMES; index++) {
    const path = `/var/lib/volumes/${index}`;
    await mkdir(path, { recursive: true });
    await chmod(path, 0o777);
    items.push(localVolume(`local-${index}`, path));
  }
  await run(['kubectl', 'create', '--validate=false', '--filename=-'], {
    input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
  });
}

function localVolume(name: string, path: string): object {
  const onNode = { key: 'kubernetes.io/hostname', operator: 'In', values: [NODE_NAME] };
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolume',
    metadata: { name },
    spec: {
      storageClassName: CLASS,
      capacity: { storage: '1Ti' },
      accessModes: ['ReadWriteOnce'],
      persistentVolumeReclaimPolicy: 'Retain',
      local: { path },
      nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions: [onNode] }] } },
    },
  };
}
