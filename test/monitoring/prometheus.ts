import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, vi } from 'vitest';
import { freePort } from './ports.ts';
import { ALL_ON, PROMETHEUS, render } from './programs.ts';

/** As Kubernetes' service discovery would describe it. */
export interface Pod {
  monitor: 'operator' | 'servers' | 'csi';
  name: string;
  address: string;
}

/** A real Prometheus with the chart's rules, and with the relabelings of its PodMonitors. */
export class Prometheus {
  #process: ChildProcess | undefined;
  #url = '';
  #log = '';

  async start(directory: string, pods: Pod[]): Promise<void> {
    const objects = await render(...ALL_ON);
    const jobs = objects
      .filter(({ kind }) => kind === 'PodMonitor')
      .map(({ metadata, spec }) => ({
        job_name: metadata.name,
        static_configs: pods
          .filter(({ monitor }) => metadata.name === `dirpath-${monitor}`)
          .map(({ monitor, name, address }) => {
            const namespace = monitor === 'servers' ? 'files' : 'system';
            const discovered = {
              __meta_kubernetes_namespace: namespace,
              __meta_kubernetes_pod_node_name: 'node-1',
              __meta_kubernetes_pod_label_storage_dirpath_dev_cluster: 'demo',
            };
            // The Prometheus Operator adds the first two to every target.
            return { targets: [address], labels: { namespace, pod: name, ...discovered } };
          }),
        relabel_configs: (spec.podMetricsEndpoints[0].relabelings ?? []).map(
          ({ sourceLabels, targetLabel, ...rest }) => ({
            ...rest,
            source_labels: sourceLabels,
            target_label: targetLabel,
          }),
        ),
        // A local operator names its cluster without a namespace.
        metric_relabel_configs: [
          {
            source_labels: ['cluster'],
            regex: 'demo',
            target_label: 'cluster',
            replacement: 'files/demo',
          },
        ],
      }));
    const config = {
      global: { scrape_interval: '3s', evaluation_interval: '3s' },
      rule_files: ['rules.yaml'],
      scrape_configs: jobs,
    };
    await writeFile(
      join(directory, 'rules.yaml'),
      JSON.stringify(objects.find(({ kind }) => kind === 'PrometheusRule').spec),
    );
    await writeFile(join(directory, 'prometheus.yaml'), JSON.stringify(config));
    const address = `127.0.0.1:${await freePort()}`;
    this.#url = `http://${address}`;
    this.#process = spawn(PROMETHEUS, [
      `--config.file=${join(directory, 'prometheus.yaml')}`,
      `--storage.tsdb.path=${join(directory, 'prometheus')}`,
      `--web.listen-address=${address}`,
    ]);
    this.#process.stderr?.on('data', (text) => (this.#log += text));
    await vi.waitFor(() => expect(this.#log).toContain('Server is ready'), { timeout: 110_000 });
  }

  async get(path: string) {
    const answer = await (await fetch(`${this.#url}/api/v1/${path}`)).json();
    if (answer.status !== 'success') throw new Error(`${path}: ${answer.error}`);
    return answer.data;
  }

  async query(query: string): Promise<{ labels: Record<string, string>; value: number }[]> {
    const { result } = await this.get(`query?${new URLSearchParams({ query })}`);
    return result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }

  async stop(): Promise<void> {
    if (this.#process?.kill('SIGKILL')) await once(this.#process, 'exit');
  }
}
