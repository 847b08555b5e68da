import { writeFile } from 'node:fs/promises';
import type { Credentials } from './credentials.ts';
import { startDaemon } from './daemon.ts';
import { NODE_IP, POD_CIDR } from './network.ts';
import { RUNTIME_SOCKET } from './runtime.ts';

export async function startWorker({
  authority,
  certificate,
  key,
  kubeconfig,
}: Credentials): Promise<void> {
  const config = {
    apiVersion: 'kubelet.config.k8s.io/v1beta1',
    kind: 'KubeletConfiguration',
    containerRuntimeEndpoint: `unix://${RUNTIME_SOCKET}`,
    authentication: { x509: { clientCAFile: authority } },
    tlsCertFile: certificate,
    tlsPrivateKeyFile: key,
    volumePluginDir: '/var/lib/flex-volumes',
    // A test waits for these, and the default is a minute.
    volumeStatsAggPeriod: '10s',
    failCgroupV1: false,
    failSwapOn: false,
    // The defaults of these two need CAP_SYS_RESOURCE.
    oomScoreAdj: 0,
    maxOpenFiles: 20_000,
    // Others use this disk and memory too, and a collected image could not be pulled again.
    evictionHard: { 'memory.available': '0%', 'nodefs.available': '0%', 'imagefs.available': '0%' },
    imageGCHighThresholdPercent: 100,
    // There is no DNS. A look-up sent to the pod's own loopback fails at once instead of timing
    // out.
    clusterDNS: ['127.0.0.1'],
    resolvConf: '',
  };
  await writeFile('kubelet.json', JSON.stringify(config));
  startDaemon('kubelet', { kubeconfig, config: 'kubelet.json', 'node-ip': NODE_IP });
  startDaemon('kube-proxy', {
    kubeconfig,
    'proxy-mode': 'iptables',
    'cluster-cidr': POD_CIDR,
    'oom-score-adj': 0,
    // Leaves the size of the connection table alone, since the whole machine shares it.
    'conntrack-max-per-core': 0,
  });
}
