import { join } from 'node:path';
import type { Engine } from './engine.ts';
import { loadPodImage, redirectPulls } from './images.ts';
import { clusterName, Nodes } from './nodes.ts';
import { goProgram } from './programs.ts';
import { retry } from './retry.ts';
import { runTool, writeWrapper } from './wrappers.ts';

/** Four times a worker's, so that busy pods do not starve the API server. */
const CONTROL_PLANE_CPU_SHARES = 4096;

/** Each is the only one of its kind, and would exit if a busy machine made it miss a lease. */
const ALONE = { extraArgs: { 'leader-elect': 'false' } };

/** With no `apiVersion`, kind converts these to the version that its node's kubeadm reads. */
const KUBEADM_PATCHES = [
  {
    kind: 'ClusterConfiguration',
    // As on OpenShift, only those who may delete an object may change its owners.
    apiServer: {
      extraArgs: {
        'enable-admission-plugins': 'NodeRestriction,OwnerReferencesPermissionEnforcement',
      },
    },
    controllerManager: ALONE,
    scheduler: ALONE,
    // The cluster never restarts, and its syncs would compete with those of the servers under test.
    etcd: { local: { extraArgs: { 'unsafe-no-fsync': 'true' } } },
  },
  // A test waits for volumes' statistics, and the default is a minute.
  { kind: 'KubeletConfiguration', volumeStatsAggPeriod: '10s' },
];

/** Resolves when every worker takes pods, and the workspace has its `kubectl` and `helm`. */
export async function createKindCluster(workspace: string, engine: Engine): Promise<void> {
  const nodes = new Nodes(workspace);
  await createNodes(workspace, engine, nodes);
  const shares = `--cpu-shares=${CONTROL_PLANE_CPU_SHARES}`;
  await Promise.all([
    runTool(workspace, 'docker', ['update', shares, nodes.controlPlane]),
    installClients(workspace, nodes),
    loadPodImage(workspace, nodes),
    engine.connectRegistry().then((address) => redirectPulls(nodes, engine.registry, address)),
  ]);
  const items = engine.volumes(nodes.workers);
  if (items.length > 0) {
    await runTool(workspace, 'kubectl', ['create', '--validate=false', '--filename=-'], {
      input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }),
    });
  }
  await waitUntilUsable(workspace, nodes);
}

async function createNodes(workspace: string, engine: Engine, nodes: Nodes): Promise<void> {
  const patches = [...KUBEADM_PATCHES, ...(engine.kubeadmConfigPatches ?? [])];
  const config = {
    apiVersion: 'kind.x-k8s.io/v1alpha4',
    kind: 'Cluster',
    name: clusterName(workspace),
    nodes: nodes.all.map((name) => ({
      role: name === nodes.controlPlane ? 'control-plane' : 'worker',
      image: engine.nodeImage,
    })),
    networking: engine.networking,
    kubeadmConfigPatches: patches.map((patch) => JSON.stringify(patch)),
  };
  await writeWrapper(workspace, 'kind', {
    program: await goProgram('kind'),
    variables: {
      KUBECONFIG: join(workspace, 'kubeconfig'),
      KIND_EXPERIMENTAL_PROVIDER: 'docker',
      KIND_CLUSTER_NAME: config.name,
    },
    // kind hands proxy settings on to its nodes, which need them only if they pull their images.
    inherit: engine.nodeImage === undefined,
  });
  await runTool(workspace, 'kind', ['create', 'cluster', '--config=-'], {
    input: JSON.stringify(config),
  });
}

async function installClients(workspace: string, nodes: Nodes): Promise<void> {
  // The node's own kubectl has the version of the API server.
  const kubectl = join(workspace, 'kubectl');
  await runTool(workspace, 'docker', ['cp', `${nodes.controlPlane}:/usr/bin/kubectl`, kubectl]);
  // Variables such as HELM_KUBEAPISERVER and HTTPS_PROXY override a kubeconfig, so none is
  // inherited.
  const variables = { HOME: workspace, KUBECONFIG: join(workspace, 'kubeconfig') };
  await writeWrapper(workspace, 'kubectl', { program: kubectl, variables });
  await writeWrapper(workspace, 'helm', { program: await goProgram('helm'), variables });
}

async function waitUntilUsable(workspace: string, nodes: Nodes): Promise<void> {
  const kubectl = (...args: string[]) => runTool(workspace, 'kubectl', args);
  await kubectl('wait', 'nodes', '--all', '--for=condition=Ready', '--timeout=5m');
  for (const worker of nodes.workers) {
    await retry(`${worker} to take pods`, async () => {
      const taints = await kubectl('get', 'node', worker, '--output=jsonpath={.spec.taints}');
      if (taints !== '') throw new Error(`its taints are ${taints}`);
      const rules = await nodes.exec(worker, ['iptables-save', '--table=nat']);
      if (!rules.includes('default/kubernetes:https'))
        throw new Error('it has no rule for the Service of the API server');
    });
  }
  await retry('the controllers', () =>
    kubectl('get', 'serviceaccount/default', 'configmap/kube-root-ca.crt'),
  );
}
