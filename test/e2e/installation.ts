import { join } from 'node:path';
import { inject } from 'vitest';
import type { Member } from '../../core/cluster/table.ts';
import { type Stage, shell } from '../scenario/stage.ts';
import { connectCluster, type TestCluster } from './cluster/index.ts';
import { CHECKOUT } from './cluster/programs.ts';

export const CHART = join(CHECKOUT, 'charts/dirpath');
const NAMESPACE = 'files';
const SCRATCH = '/scratch';
const TAG = 'checkout';

// biome-ignore lint/suspicious/noExplicitAny: whatever kubectl prints
type Json = any;

/**
 * The chart on the run's cluster, in a namespace that enforces the restricted Pod Security
 * profile.
 */
export class Installation implements Stage {
  readonly library = '/app/dist/client/index.js';
  readonly cluster: TestCluster;
  #image = '';

  private constructor(cluster: TestCluster) {
    this.cluster = cluster;
  }

  static async create(): Promise<Installation> {
    return new Installation(await connectCluster(inject('workspace')));
  }

  async install(): Promise<void> {
    this.#image = await this.cluster.buildImage(CHECKOUT, TAG);
    await this.kubectl('create', 'namespace', NAMESPACE);
    await this.kubectl(
      'label',
      'namespace',
      NAMESPACE,
      'pod-security.kubernetes.io/enforce=restricted',
    );
    const image = `--set=image.repository=${this.cluster.registry}/dirpath,image.tag=${TAG}`;
    await this.helm('install', 'dirpath', CHART, image, '--wait');
  }

  kubectl(...args: string[]): Promise<string> {
    return this.cluster.kubectl(['--namespace', NAMESPACE, ...args]);
  }

  helm(...args: string[]): Promise<string> {
    return this.cluster.helm(['--namespace', NAMESPACE, ...args]);
  }

  apply(object: object): Promise<string> {
    return this.cluster.kubectl(['--namespace', NAMESPACE, 'apply', '-f', '-'], {
      input: JSON.stringify(object),
    });
  }

  patch(resource: string, spec: object): Promise<string> {
    return this.kubectl('patch', resource, '--type=merge', '--patch', JSON.stringify({ spec }));
  }

  async get(...args: string[]): Promise<Json> {
    return JSON.parse(await this.kubectl('get', ...args, '--output=json'));
  }

  async names(...args: string[]): Promise<string[]> {
    return (await this.get(...args)).items.map((item: Json) => item.metadata.name);
  }

  async condition(resource: string, type = 'Ready'): Promise<Json> {
    return (await this.get(resource)).status?.conditions.find(
      (condition: Json) => condition.type === type,
    );
  }

  async ready(...resources: string[]): Promise<void> {
    await this.kubectl('wait', ...resources, '--for=condition=Ready', '--timeout=8m');
  }

  async leader(): Promise<string> {
    return (await this.get('lease/dirpath-operator')).spec.holderIdentity;
  }

  async scale(role: 'mds' | 'osd', replicas: number): Promise<void> {
    await this.kubectl('scale', `${role}pool/demo`, `--replicas=${replicas}`);
    await this.ready(`${role}pool/demo`);
  }

  async members(role: 'mds' | 'osd'): Promise<Member[]> {
    return (await this.get(`mappingtable/demo-${role}`)).spec.members;
  }

  async startClient(): Promise<void> {
    const container = {
      name: 'client',
      image: this.#image,
      command: ['node', '-e', 'setInterval(() => {}, 1e6)'],
      workingDir: SCRATCH,
      env: [{ name: 'DIRPATH_CONNECT', value: `${SCRATCH}/connection.json` }],
      volumeMounts: [{ name: 'scratch', mountPath: SCRATCH }],
      securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
    };
    const spec = {
      containers: [container],
      volumes: [{ name: 'scratch', emptyDir: {} }],
      securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
    };
    await this.apply({ apiVersion: 'v1', kind: 'Pod', metadata: { name: 'client' }, spec });
    await this.ready('pod/client');
    await this.connectClient();
  }

  /**
   * Copied instead of mounted, since a mounted Secret follows changes only after a minute or so.
   */
  async connectClient(): Promise<void> {
    const { data } = await this.get('secret/demo-connection');
    await shell(this, `echo ${data['connection.json']} | base64 -d > connection.json`);
  }

  spawn(script: string) {
    return this.cluster.spawnKubectl([
      '--namespace',
      NAMESPACE,
      'exec',
      '--stdin',
      'client',
      '--',
      'sh',
      '-c',
      script,
    ]);
  }
}
