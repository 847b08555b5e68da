import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import type { Member } from '../../core/cluster/table.ts';
import { API_VERSION } from '../../operator/api/resources.ts';
import { type Stage, shell } from '../scenario/stage.ts';
import { connectCluster, startCluster, type TestCluster } from './cluster/index.ts';
import { CHECKOUT } from './cluster/programs.ts';

export const CHART = join(CHECKOUT, 'charts/dirpath');
export const PLUGINS = ['--namespace=kube-system', '--selector=app.kubernetes.io/name=dirpath-csi'];
const SCRATCH = '/scratch';
const TAG = 'checkout';

// biome-ignore lint/suspicious/noExplicitAny: whatever kubectl prints
type Json = any;

export function resource(kind: string, name: string, spec: object): object {
  return { apiVersion: API_VERSION, kind, metadata: { name }, spec };
}

/** Gives the tests of a file a new Kubernetes cluster, which is described when one of them fails. */
export function useInstallation(namespace = 'files', operatorNamespace = namespace): Installation {
  const site = new Installation(namespace, operatorNamespace);
  beforeAll(async () => {
    const held = process.env.DIRPATH_E2E_WORKSPACE;
    site.cluster = await (held ? connectCluster(held) : startCluster());
  });
  beforeEach(({ onTestFailed }) => {
    onTestFailed(async () =>
      console.log(
        await site.kubectl('get', 'dirpath', '--output=wide').catch(String),
        await site.pluginLog().catch(String),
        await site.cluster.diagnostics(),
      ),
    );
  });
  afterAll(() => site.cluster?.stop());
  return site;
}

/** The chart on a Kubernetes cluster, and the namespace in which the tests work. */
export class Installation implements Stage {
  readonly library = '/app/dist/client/index.js';
  cluster: TestCluster;
  image = '';
  readonly #namespace: string;
  readonly #operatorNamespace: string;

  constructor(namespace: string, operatorNamespace: string) {
    this.#namespace = `--namespace=${namespace}`;
    this.#operatorNamespace = `--namespace=${operatorNamespace}`;
  }

  /** Into a namespace that enforces the restricted Pod Security profile. */
  async install(): Promise<void> {
    this.image = await this.cluster.buildImage(CHECKOUT, TAG);
    const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
    await this.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'files', labels } });
    await this.helm('install', 'dirpath', CHART, this.imageValues(), '--wait');
  }

  imageValues(tag = TAG): string {
    return `--set=image.repository=${this.cluster.registry}/dirpath,image.tag=${tag}`;
  }

  async changeValues(values: string): Promise<void> {
    await this.helm('upgrade', 'dirpath', CHART, '--reuse-values', `--set=${values}`, '--wait');
  }

  kubectl(...args: string[]): Promise<string> {
    return this.cluster.kubectl([this.#namespace, ...args]);
  }

  helm(...args: string[]): Promise<string> {
    return this.cluster.helm([this.#operatorNamespace, ...args]);
  }

  apply(object: object): Promise<string> {
    const input = JSON.stringify(object);
    return this.cluster.kubectl([this.#namespace, 'apply', '-f', '-'], { input });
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
    return (await this.get('lease/dirpath-operator', this.#operatorNamespace)).spec.holderIdentity;
  }

  async leaderNode(): Promise<string> {
    return (await this.get(`pod/${await this.leader()}`, this.#operatorNamespace)).spec.nodeName;
  }

  /** The nodes of those that are ready. */
  async operators(): Promise<string[]> {
    const selector = '--selector=app.kubernetes.io/name=dirpath-operator';
    const { items } = await this.get('pods', selector, this.#operatorNamespace);
    return items
      .filter(
        ({ metadata, status }) =>
          !metadata.deletionTimestamp && status.containerStatuses?.[0].ready,
      )
      .map(({ spec }) => spec.nodeName);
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
      image: this.image,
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
  async connectClient(cluster = 'demo'): Promise<void> {
    const { data } = await this.get(`secret/${cluster}-connection`);
    await shell(this, `echo ${data['connection.json']} | base64 -d > connection.json`);
  }

  /** Runs a script in the client's pod, with the library's client as `fs`. */
  asRoot(script: string): Promise<string> {
    const options = '{ user: { uid: 0, gid: 0 } }';
    const connect = `(await import('${this.library}')).connect('connection.json', ${options})`;
    const program = `const fs = await ${connect}; ${script}; await fs.close();`;
    return this.kubectl('exec', 'client', '--', 'node', '--input-type=module', `--eval=${program}`);
  }

  spawn(script: string) {
    return this.spawnIn('client', ['sh', '-c', script]);
  }

  spawnIn(pod: string, command: string[]) {
    return this.cluster.spawnKubectl([this.#namespace, 'exec', '--stdin', pod, '--', ...command]);
  }

  /** Of all nodes, or of that of one pod. */
  async pluginLog(pod?: string): Promise<string> {
    const plugins = pod ? ['--namespace=kube-system', await this.#pluginBeside(pod)] : PLUGINS;
    return this.cluster.kubectl(['logs', '--tail=-1', ...plugins]);
  }

  /** Runs in the plugin's container on the pod's node, which sees all of that node's processes. */
  async besidePod(pod: string, script: string): Promise<string> {
    const plugin = await this.#pluginBeside(pod);
    return this.cluster.kubectl([
      '--namespace=kube-system',
      'exec',
      plugin,
      '--',
      'sh',
      '-ec',
      script,
    ]);
  }

  /** The processes of mounts on each worker. */
  mountProcesses(): Promise<string[]> {
    const script = 'grep -l -e "--allow-othe[r]" /proc/[0-9]*/cmdline 2>/dev/null || true';
    return Promise.all(
      this.cluster.workers.map((it) => this.cluster.onNode(it, ['sh', '-c', script])),
    );
  }

  async #pluginBeside(pod: string): Promise<string> {
    const { nodeName } = (await this.get(`pod/${pod}`)).spec;
    const [plugin] = await this.names(
      'pods',
      ...PLUGINS,
      `--field-selector=spec.nodeName=${nodeName}`,
    );
    return `pod/${plugin}`;
  }
}
