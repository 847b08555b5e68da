// The node's main process. start.ts runs it in new namespaces, with the workspace as its directory.
import { run } from '../command.ts';
import { retry } from '../retry.ts';
import { startControlPlane } from './control-plane.ts';
import { createCredentials } from './credentials.ts';
import { createNetwork, NODE_NAME } from './network.ts';
import { startRuntime } from './runtime.ts';
import { createStorage } from './storage.ts';
import { startWorker } from './worker.ts';

// The input ends when the cluster's owner closes it or dies, however it dies.
process.stdin.on('end', () => process.exit()).resume();

await createNetwork();
const credentials = await createCredentials();
await Promise.all([startControlPlane(credentials), startRuntime()]);
await Promise.all([startWorker(credentials), createStorage()]);

await retry('the node to take pods', async () => {
  const template = '{.status.conditions[?(@.type=="Ready")].status}{.spec.taints}';
  const state = await run(['kubectl', 'get', 'node', NODE_NAME, `--output=jsonpath=${template}`]);
  if (state !== 'True') throw new Error(`its readiness and taints are ${state}`);
});
await retry('the controllers', () =>
  run(['kubectl', 'get', 'serviceaccount/default', 'configmap/kube-root-ca.crt']),
);
await retry('the Service rules', async () => {
  const rules = await run(['iptables-save', '--table=nat']);
  if (!rules.includes('default/kubernetes:https')) throw new Error('the API server has none');
});
console.log('ready');
