// The metrics of each kind of process, with their types and labels.
import { Gauge, type Registry } from 'prom-client';
import { PluginMetrics } from '../../client/csi/metrics.ts';
import { MountMetrics } from '../../client/mount/metrics.ts';
import { ServerMetrics } from '../../node/server/metrics.ts';
import { OperatorMetrics } from '../../operator/watch/metrics.ts';
import { withMetricsSocket } from './metrics-socket.ts';

/** A registry does not tell which labels it adds to every sample, but a new metric shows them. */
async function commonLabelsOf(registry: Registry): Promise<string[]> {
  const name = 'probe';
  new Gauge({ name, help: 'Has no labels of its own.', registers: [registry] }).set(0);
  const probe = (await registry.getMetricsAsJSON()).find((metric) => metric.name === name);
  registry.removeSingleMetric(name);
  return probe?.values.flatMap(({ labels }) => Object.keys(labels)) ?? [];
}

async function itemsOf(owner: string, registry: Registry): Promise<string[]> {
  const common = await commonLabelsOf(registry);
  const items = registry.getMetricsAsArray().flatMap((metric) => {
    if (!('labelNames' in metric) || !Array.isArray(metric.labelNames)) {
      throw new Error(`prom-client does not give the labels of ${metric.name}`);
    }
    return [
      `${metric.name}: ${metric.type}`,
      ...metric.labelNames.map((label) => `${metric.name}{${label}}`),
    ];
  });
  return [...items, ...common.map((label) => `*{${label}}`)].map(
    (item) => `metric ${owner} ${item}`,
  );
}

/** The plugin passes on the metrics of its node's mounts, with labels that tell them apart. */
async function relayedLabelItems(): Promise<string[]> {
  const page = await withMetricsSocket('# HELP probe Has no labels.\nprobe 0\n', (socket) =>
    new PluginMetrics(async () => [{ volume: 'volume', podUid: 'pod', socket }]).page(),
  );
  const labels = page.match(/^probe\{.*/m)?.[0].match(/\w+(?==)/g) ?? [];
  return labels.map((label) => `metric mount *{${label}} through the CSI plugin`);
}

export async function metricItems(): Promise<string[]> {
  return [
    ...(await itemsOf('server', new ServerMetrics('mds').registry)),
    ...(await itemsOf('operator', new OperatorMetrics().registry)),
    ...(await itemsOf('mount', new MountMetrics().registry)),
    ...(await itemsOf('csi', new PluginMetrics(async () => []).registry)),
    ...(await relayedLabelItems()),
  ];
}
