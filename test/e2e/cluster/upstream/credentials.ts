import { writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { run } from '../command.ts';
import { API_SERVICE_IP, NODE_IP } from './network.ts';

export interface Credentials {
  authority: string;
  certificate: string;
  key: string;
  kubeconfig: string;
}

/**
 * One administrator's certificate serves Kubernetes' own programs and the tests, as server and as
 * client. Pods have only their service accounts, so RBAC binds them as it does anywhere.
 */
export async function createCredentials(): Promise<Credentials> {
  const authority = resolve('ca.crt');
  const certificate = resolve('admin.crt');
  const key = resolve('admin.key');
  const kubeconfig = resolve('kubeconfig');

  await issue('/CN=dirpath-test', authority, 'ca.key', []);
  await issue('/O=system:masters/CN=admin', certificate, key, [
    ...['-CA', authority, '-CAkey', 'ca.key'],
    ...['-addext', 'basicConstraints=critical,CA:FALSE'],
    ...[
      '-addext',
      `subjectAltName=IP:127.0.0.1,IP:${NODE_IP},IP:${API_SERVICE_IP},DNS:kubernetes.default.svc`,
    ],
  ]);
  const config = {
    apiVersion: 'v1',
    kind: 'Config',
    clusters: [
      {
        name: 'test',
        cluster: { server: 'https://127.0.0.1:6443', 'certificate-authority': authority },
      },
    ],
    users: [{ name: 'admin', user: { 'client-certificate': certificate, 'client-key': key } }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'admin' } }],
    'current-context': 'test',
  };
  await writeFile(kubeconfig, JSON.stringify(config), { mode: 0o600 });
  return { authority, certificate, key, kubeconfig };
}

async function issue(
  subject: string,
  certificate: string,
  key: string,
  options: string[],
): Promise<void> {
  const newKey = ['-newkey', 'rsa:2048', '-noenc', '-keyout', key];
  await run([
    'openssl',
    'req',
    '-x509',
    '-days',
    '30',
    '-subj',
    subject,
    '-out',
    certificate,
    ...newKey,
    ...options,
  ]);
}
