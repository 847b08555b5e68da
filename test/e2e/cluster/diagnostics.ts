import type { Nodes } from './nodes.ts';

type Kubectl = (args: string[]) => Promise<string>;

interface ContainerStatus {
  name: string;
  restartCount: number;
}

interface Pod {
  metadata: { namespace: string; name: string };
  status: { initContainerStatuses?: ContainerStatus[]; containerStatuses?: ContainerStatus[] };
}

const LOG_LINES = 60;
const KUBELET_LOG = ['journalctl', '--unit=kubelet', '--lines=20', '--no-pager', '--output=cat'];

/** Never rejects: it runs when something has already failed, and must not hide that failure. */
export async function describeCluster(kubectl: Kubectl, nodes: Nodes): Promise<string> {
  const queries = [
    [
      'get',
      'nodes,pods,statefulsets,deployments,services,persistentvolumeclaims',
      '--all-namespaces',
      '--output=wide',
    ],
    ['events', '--all-namespaces'],
    ...(await listPods(kubectl).catch(() => [])).flatMap(logQueries),
  ];
  const sections: string[] = [];
  for (const args of queries)
    sections.push(`=== kubectl ${args.join(' ')}\n${await kubectl(args).catch(String)}`);
  for (const name of nodes.workers)
    sections.push(`=== kubelet of ${name}\n${await nodes.exec(name, KUBELET_LOG).catch(String)}`);
  return sections.join('\n');
}

async function listPods(kubectl: Kubectl): Promise<Pod[]> {
  const selector = '--field-selector=metadata.namespace!=kube-system';
  return JSON.parse(await kubectl(['get', 'pods', '--all-namespaces', selector, '--output=json']))
    .items;
}

function logQueries({ metadata, status }: Pod): string[][] {
  const containers = [...(status.initContainerStatuses ?? []), ...(status.containerStatuses ?? [])];
  return containers.flatMap(({ name, restartCount }) => {
    const args = [
      'logs',
      '-n',
      metadata.namespace,
      metadata.name,
      '-c',
      name,
      `--tail=${LOG_LINES}`,
    ];
    return restartCount > 0 ? [[...args, '--previous'], args] : [args];
  });
}
