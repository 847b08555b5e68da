import { run } from '../command.ts';
import { retry } from '../retry.ts';
import type { Credentials } from './credentials.ts';
import { startDaemon } from './daemon.ts';
import { NODE_IP, SERVICE_CIDR } from './network.ts';

export async function startControlPlane({
  authority,
  certificate,
  key,
  kubeconfig,
}: Credentials): Promise<void> {
  // The cluster never restarts, and its syncs would compete with those of the servers under test.
  startDaemon('etcd', {
    'data-dir': '/var/lib/etcd',
    'unsafe-no-fsync': true,
    'log-level': 'error',
  });
  startDaemon('kube-apiserver', {
    'etcd-servers': 'http://127.0.0.1:2379',
    'advertise-address': NODE_IP,
    'service-cluster-ip-range': SERVICE_CIDR,
    'authorization-mode': 'RBAC',
    'allow-privileged': true,
    'client-ca-file': authority,
    'tls-cert-file': certificate,
    'tls-private-key-file': key,
    'kubelet-certificate-authority': authority,
    'kubelet-client-certificate': certificate,
    'kubelet-client-key': key,
    'kubelet-preferred-address-types': 'InternalIP',
    'service-account-issuer': 'https://kubernetes.default.svc',
    'service-account-key-file': key,
    'service-account-signing-key-file': key,
  });
  await retry('the API server', () =>
    run(['kubectl', 'get', '--raw=/readyz'], { timeoutMs: 10_000 }),
  );

  // Each is the only one of its kind, and would exit if a busy machine made it miss a lease.
  const alone = { kubeconfig, 'leader-elect': false, 'secure-port': 0 };
  startDaemon('kube-scheduler', alone);
  startDaemon('kube-controller-manager', {
    ...alone,
    'root-ca-file': authority,
    'service-account-private-key-file': key,
    'flex-volume-plugin-dir': '/var/lib/flex-volumes',
    'node-monitor-grace-period': '10m',
  });
}
