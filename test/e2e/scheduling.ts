import { expect } from 'vitest';
import { ZONE_LABEL } from '../../operator/runtime/kubernetes/cluster/nodes.ts';
import type { Installation } from './installation.ts';

const MARK = 'scheduling-test';

function nodeOf(zone: string | null, index: number): object {
  const name = `${MARK}-${index}`;
  // The first is by far the largest, so the scheduler would put everything there if nothing spoke
  // against it.
  const room =
    index === 0
      ? { cpu: '64', memory: '64Gi', pods: '100' }
      : { cpu: '1', memory: '2Gi', pods: '100' };
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: {
      name,
      labels: {
        [MARK]: 'yes',
        'kubernetes.io/hostname': name,
        ...(zone && { [ZONE_LABEL]: zone }),
      },
    },
    spec: { taints: [{ key: MARK, effect: 'NoSchedule' }] },
    status: { capacity: room, allocatable: room },
  };
}

/**
 * Has the real scheduler place copies of the index's pod on nodes in these zones, and gives the
 * nodes' numbers in order. The nodes have no kubelet, so nothing runs. The copies are in a
 * namespace of their own, which hides them from the operator, and the real servers from them.
 */
export async function scheduleServers(
  site: Installation,
  zones: (string | null)[],
  count: number,
): Promise<number[]> {
  const { metadata, spec } = (await site.get('statefulset/demo-index')).spec.template;
  const namespace = `${MARK}-${zones.map((zone) => zone ?? 'none').join('-')}`;
  const kubectl = (args: string[], input?: object): Promise<string> =>
    site.cluster.kubectl(['--namespace', namespace, ...args], {
      input: input && JSON.stringify(input),
    });
  const create = (items: object[]) =>
    kubectl(['create', '-f', '-'], { apiVersion: 'v1', kind: 'List', items });
  const pods = Array.from({ length: count }, (_, index) => ({
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name: `server-${index}`, labels: metadata.labels },
    spec: {
      ...spec,
      volumes: [...spec.volumes, { name: 'data', emptyDir: {} }],
      nodeSelector: { [MARK]: 'yes' },
      tolerations: [{ operator: 'Exists' }],
    },
  }));
  const placed = async (): Promise<string[]> =>
    (await kubectl(['get', 'pods', '--output=jsonpath={.items[*].spec.nodeName}']))
      .split(' ')
      .filter(Boolean);

  await kubectl(['create', 'namespace', namespace]);
  try {
    await create(zones.map(nodeOf));
    await kubectl(['wait', '--for=create', 'serviceaccount/default']);
    await create(pods);
    await expect.poll(placed).toHaveLength(count);
    return (await placed()).map((name) => Number(name.split('-').at(-1))).sort();
  } finally {
    await kubectl(['delete', 'pods', '--all', '--force', '--grace-period=0']);
    await kubectl(['delete', 'nodes', `--selector=${MARK}`]);
    await kubectl(['delete', 'namespace', namespace, '--wait=false']);
  }
}
