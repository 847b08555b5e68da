/**
 * How many claims a worker can ever bind: a released volume is retained, so that each claim gets an
 * empty one. node/entrypoint.sh makes their directories.
 */
const VOLUMES_PER_WORKER = 60;

/** Volumes of the class `standard`, in place of the provisioner in kind's own node image. */
export function localVolumes(workers: string[]): object[] {
  return workers.flatMap((worker) =>
    Array.from({ length: VOLUMES_PER_WORKER }, (_, index) => localVolume(worker, index)),
  );
}

function localVolume(worker: string, index: number): object {
  const onWorker = { key: 'kubernetes.io/hostname', operator: 'In', values: [worker] };
  return {
    apiVersion: 'v1',
    kind: 'PersistentVolume',
    metadata: { name: `${worker}-${index}` },
    spec: {
      storageClassName: 'standard',
      // Nothing enforces it. It only has to exceed every claim in the examples.
      capacity: { storage: '8Ti' },
      accessModes: ['ReadWriteOnce'],
      persistentVolumeReclaimPolicy: 'Retain',
      local: { path: `/var/volumes/${index}` },
      nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions: [onWorker] }] } },
    },
  };
}
