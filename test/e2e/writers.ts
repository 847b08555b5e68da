import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import type { Installation } from './installation.ts';

const NAME = 'writers';
const PROGRAM = [
  'node',
  '--input-type=module-typescript',
  `--eval=${readFileSync(join(import.meta.dirname, 'volume-writer.ts'), 'utf8')}`,
];

interface Writer {
  node: string;
  pod: string;
  directory: string;
  child: ChildProcessWithoutNullStreams;
  /** Of each acknowledged file. */
  timesMs: number[];
  ended: Promise<[errors: string, exit: unknown[]]>;
}

export interface Outcome {
  /** Of the volume. */
  directory: string;
  /** The longest that it took to make and sync one file. */
  stallMs: number;
}

/** A pod on every worker, each with its own mount of one claim. No drain evicts them. */
export class Writers {
  readonly #site: Installation;
  readonly #destroyed = new Set<string>();
  #rounds = 0;

  private constructor(site: Installation) {
    this.#site = site;
  }

  static async start(site: Installation, image: string, clusterName = 'demo'): Promise<Writers> {
    const metadata = { name: NAME, labels: { app: NAME } };
    const container = {
      name: NAME,
      image,
      command: ['sleep', 'inf'],
      securityContext: { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } },
      volumeMounts: [{ name: 'data', mountPath: '/data' }],
    };
    const pod = {
      terminationGracePeriodSeconds: 1,
      securityContext: { runAsNonRoot: true, seccompProfile: { type: 'RuntimeDefault' } },
      containers: [container],
      volumes: [{ name: 'data', persistentVolumeClaim: { claimName: NAME } }],
    };
    const storageClass = {
      apiVersion: 'storage.k8s.io/v1',
      kind: 'StorageClass',
      metadata,
      provisioner: 'csi.dirpath.dev',
      parameters: { clusterName },
    };
    const claim = {
      apiVersion: 'v1',
      kind: 'PersistentVolumeClaim',
      metadata,
      spec: {
        storageClassName: NAME,
        accessModes: ['ReadWriteMany'],
        resources: { requests: { storage: '10Gi' } },
      },
    };
    const daemonSet = {
      apiVersion: 'apps/v1',
      kind: 'DaemonSet',
      metadata,
      spec: { selector: { matchLabels: metadata.labels }, template: { metadata, spec: pod } },
    };
    await site.apply({ apiVersion: 'v1', kind: 'List', items: [storageClass, claim, daemonSet] });
    await site.kubectl('rollout', 'status', `daemonset/${NAME}`, '--timeout=5m');
    return new Writers(site);
  }

  /** What its writer has had acknowledged by then is still checked. */
  destroy(node: string): Promise<void> {
    this.#destroyed.add(node);
    return this.#site.cluster.destroyNode(node);
  }

  /**
   * Fails if a pod that writes throughout `disturb` sees an error, or a pod on another node does
   * not find all that it wrote. The stall leaves out the writer on the node `untimed`.
   */
  async during(what: string, disturb: () => Promise<unknown>, untimed?: string): Promise<Outcome> {
    const directory = `round-${this.#rounds++}`;
    const { items } = await this.#site.get('pods', `--selector=app=${NAME}`);
    const writers: Writer[] = items
      .filter(({ spec }) => !this.#destroyed.has(spec.nodeName))
      .map(({ metadata, spec }) => this.#begin(metadata.name, spec.nodeName, directory));
    expect(writers).toHaveLength(this.#site.cluster.workers.length - this.#destroyed.size);
    const survivors = () => writers.filter(({ node }) => !this.#destroyed.has(node));
    try {
      await Promise.all(writers.map((writer) => expectProgress(writer)));
      await disturb();
      await Promise.all(survivors().map((writer) => expectProgress(writer)));
    } finally {
      for (const { node, child } of writers) {
        if (this.#destroyed.has(node)) child.kill('SIGKILL');
        else child.stdin.end();
      }
    }
    for (const { ended } of survivors()) expect(await ended).toEqual(['', [0, null]]);
    await Promise.all(writers.map((writer) => this.#verify(writer, survivors())));

    const timesMs = writers.flatMap(({ node, timesMs }) => (node === untimed ? [] : timesMs));
    const stallMs = Math.max(...timesMs);
    console.log(`${what}: ${timesMs.length} files synced; the longest took ${stallMs} ms`);
    return { directory, stallMs };
  }

  #begin(pod: string, node: string, round: string): Writer {
    const directory = `/data/${round}/${node}`;
    const child = this.#site.spawnIn(pod, [...PROGRAM, 'write', directory]);
    const timesMs: number[] = [];
    createInterface(child.stdout).on('line', (line) => timesMs.push(Number(line)));
    child.stdin.on('error', () => {});
    const ended = Promise.all([text(child.stderr), once(child, 'close')]);
    return { node, pod, directory, child, timesMs, ended };
  }

  async #verify({ pod, directory, timesMs }: Writer, survivors: Writer[]): Promise<void> {
    const reader = survivors.find((other) => other.pod !== pod) as Writer;
    const count = String(timesMs.length);
    await this.#site.kubectl('exec', reader.pod, '--', ...PROGRAM, 'verify', directory, count);
  }
}

async function expectProgress({ node, child, timesMs, ended }: Writer): Promise<void> {
  const before = timesMs.length;
  await expect.poll(() => timesMs.length > before || child.exitCode !== null).toBe(true);
  if (child.exitCode !== null) throw new Error(`The writer on ${node} ended: ${(await ended)[0]}`);
}
