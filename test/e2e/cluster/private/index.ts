import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import type { Engine } from '../engine.ts';
import { NETWORK } from '../nodes.ts';
import { NODE } from '../programs.ts';
import { runTool } from '../wrappers.ts';
import { inCgroups } from './cgroups.ts';
import { REGISTRY, REGISTRY_PORT, startDaemons } from './daemon.ts';
import { copySeed, ensureSeed, NODE_IMAGE } from './seed.ts';
import { localVolumes } from './volumes.ts';

/** The entry point of a node derives its pods' addresses from its own place in this network. */
const SUBNET = '172.30.0.0/24';
const GATEWAY = '172.30.0.1';

const KUBEADM_PATCHES = [
  // The checks try to pull images, and no package has CoreDNS.
  { kind: 'InitConfiguration', skipPhases: ['preflight', 'addon/coredns'] },
  {
    kind: 'KubeletConfiguration',
    cgroupRoot: '/',
    failCgroupV1: false,
    // The defaults of these two need CAP_SYS_RESOURCE, as does that of kube-proxy's score.
    oomScoreAdj: 0,
    maxOpenFiles: 20_000,
    // A look-up sent to the pod's own loopback fails at once instead of timing out.
    clusterDNS: ['127.0.0.1'],
  },
  { kind: 'KubeProxyConfiguration', oomScoreAdj: 0 },
];

/** Starts an engine that has no route out, and has every image that the cluster needs. */
export async function startPrivateEngine(workspace: string): Promise<Engine> {
  const { roots, seed } = await ensureSeed();
  await copySeed(seed, workspace);
  const network = await startDaemons(workspace, roots);
  const addresses = [`--subnet=${SUBNET}`, `--gateway=${GATEWAY}`];
  await runTool(workspace, 'docker', ['network', 'create', ...addresses, NETWORK]);
  return {
    registry: REGISTRY,
    nodeImage: NODE_IMAGE,
    networking: { apiServerPort: await forwardPort(workspace, network), disableDefaultCNI: true },
    kubeadmConfigPatches: KUBEADM_PATCHES,
    connectRegistry: async () => `${GATEWAY}:${REGISTRY_PORT}`,
    volumes: localVolumes,
  };
}

/**
 * Takes a free port of the machine's loopback, and leads it to the same port in the engine's
 * network. kubectl can then run outside, where its own forwarded ports are of use.
 */
async function forwardPort(workspace: string, network: string): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  try {
    await once(server, 'listening');
    const command = ['nsenter', `--net=${network}`, NODE, join(import.meta.dirname, 'forward.ts')];
    const [program, ...args] = inCgroups(workspace, command);
    const child = spawn(program, args, {
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      detached: true,
    });
    child.send('listen', server);
    const [reply] = await Promise.race([once(child, 'message'), once(child, 'exit')]);
    if (reply !== 'listening') throw new Error(`${command.join(' ')} failed (${reply}).`);
    child.disconnect();
    child.unref();
    return (server.address() as AddressInfo).port;
  } finally {
    server.close();
  }
}
