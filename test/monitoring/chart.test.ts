import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Owner } from '../../operator/runtime/kubernetes/client/owner.ts';
import { statefulSetOf } from '../../operator/runtime/kubernetes/cluster/workloads.ts';
import { run } from '../e2e/cluster/command.ts';
import { ALERT_CASES, type Series } from './alert-cases.ts';
import { ALL_ON, NOT_INSTALLED, PROMTOOL, render, WHY_SKIPPED } from './programs.ts';

const read = (path: string) => readFile(join(import.meta.dirname, '../..', path), 'utf8');
const ofKind = (objects, kind) => objects.filter((object) => object.kind === kind);
const rulesIn = (objects) => ofKind(objects, 'PrometheusRule')[0].spec.groups[0].rules;

describe.skipIf(NOT_INSTALLED)(`the chart's monitoring ${WHY_SKIPPED}`, () => {
  let scratch: string;
  let objects: Awaited<ReturnType<typeof render>>;

  beforeAll(async () => {
    scratch = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
    objects = await render(...ALL_ON);
  });
  afterAll(() => rm(scratch, { recursive: true }));

  /** Without `expected` the alert must be quiet. */
  async function testRule(
    rule,
    minute: number,
    runs: { name: string; series: Series; expected?: object }[],
  ) {
    const tests = runs.map(({ name, series, expected }) => ({
      name,
      interval: '1m',
      input_series: Object.entries(series).map(([series, values]) => ({ series, values })),
      alert_rule_test: [
        { eval_time: `${minute}m`, alertname: rule.alert, exp_alerts: expected ? [expected] : [] },
      ],
    }));
    await writeFile(
      join(scratch, 'rules.yaml'),
      JSON.stringify({ groups: [{ name: 'dirpath', rules: [rule] }] }),
    );
    await writeFile(
      join(scratch, 'test.yaml'),
      JSON.stringify({ rule_files: ['rules.yaml'], tests }),
    );
    expect(await run([PROMTOOL, 'test', 'rules', join(scratch, 'test.yaml')])).toContain('SUCCESS');
  }

  test('every alert has cases, a section of the runbook that it links to, and only documented metrics', async () => {
    const [rules, runbook, metrics] = [
      rulesIn(objects),
      await read('docs/runbook.md'),
      await read('docs/metrics.md'),
    ];
    const names = rules.map(({ alert }) => alert);
    expect(names).toEqual(Object.keys(ALERT_CASES));
    expect(runbook.match(/(?<=^## )DirPath\w+$/gm)).toEqual(names);
    for (const { alert, annotations, expr } of rules) {
      expect(annotations.runbook_url).toBe(`docs/runbook.md#${alert.toLowerCase()}`);
      for (const metric of expr.match(/dirpath_\w+/g)) expect(metrics).toContain(`\`${metric}\``);
    }
    const plain = join(import.meta.dirname, '../../charts/dirpath/files/alerts.yaml');
    expect(await run([PROMTOOL, 'check', 'rules', plain])).toContain(`${names.length} rules found`);
  });

  test.each(Object.entries(ALERT_CASES))(
    '%s fires, and stays quiet',
    async (name, { minute, fires, quiet }) => {
      const rule = rulesIn(objects).find(({ alert }) => alert === name);
      await testRule(rule, minute, [
        ...fires.map(({ series, labels, summary }, at) => ({
          name: `firing ${at}`,
          series,
          expected: {
            exp_labels: { ...labels, ...rule.labels },
            exp_annotations: { ...rule.annotations, summary },
          },
        })),
        ...Object.entries(quiet).map(([name, series]) => ({ name, series })),
      ]);
    },
  );

  test('the PodMonitors select the pods of the operator, the servers and the plugin, by a port they have', () => {
    const group = { name: 'demo-mds', pool: 'demo', role: 'mds', replicas: 1 };
    const pattern = { template: { storage: {} }, revision: '1' };
    const servers = statefulSetOf(new Owner('files', 'demo', 'uid'), group, pattern, { apart: [] });
    const workloads = [...ofKind(objects, 'Deployment'), servers, ...ofKind(objects, 'DaemonSet')];
    const selected = ofKind(objects, 'PodMonitor').map(({ metadata, spec }) => {
      const {
        namespaceSelector: where = { matchNames: [metadata.namespace] },
        selector,
        podMetricsEndpoints,
      } = spec;
      const found = workloads.filter(({ metadata, spec: { template } }) => {
        const { labels } = template.metadata;
        return (
          (where.any || where.matchNames.includes(metadata.namespace)) &&
          Object.entries(selector.matchLabels).every(([label, value]) => labels[label] === value) &&
          (selector.matchExpressions ?? []).every(({ key }) => key in labels) &&
          template.spec.containers[0].ports.some(({ name }) => name === podMetricsEndpoints[0].port)
        );
      });
      return found.map(({ metadata }) => metadata.name);
    });
    expect(selected).toEqual([['dirpath-operator'], ['demo-mds'], ['dirpath-csi']]);
  });

  test('by default it needs no foreign CRD, and opens no port on the nodes', async () => {
    const plain = await render();
    expect(
      plain.filter(({ kind }) => ['PodMonitor', 'PrometheusRule', 'ConfigMap'].includes(kind)),
    ).toEqual([]);
    const [plugin] = ofKind(plain, 'DaemonSet')[0].spec.template.spec.containers;
    expect([plugin.ports, plugin.args.join()]).toEqual([
      undefined,
      expect.not.stringContaining('--http'),
    ]);
  });

  test('values set the labels, the runbook, the age of backups and the alerts to leave out', async () => {
    const changed = await render(
      ...ALL_ON,
      'watchNamespace=files',
      'monitoring.labels.release=stack',
      'monitoring.runbookUrl=https://wiki.example/runbook',
      'monitoring.maxBackupAgeHours=170',
      'monitoring.disabledAlerts={DirPathNeverBackedUp}',
    );
    const labelled = changed
      .filter(({ metadata }) => metadata.labels.release === 'stack')
      .map(({ kind }) => kind);
    expect(labelled.sort()).toEqual([
      'ConfigMap',
      'PodMonitor',
      'PodMonitor',
      'PodMonitor',
      'PrometheusRule',
    ]);
    expect(ofKind(changed, 'PodMonitor')[1].spec.namespaceSelector).toEqual({
      matchNames: ['files'],
    });
    const [{ metadata, data }] = ofKind(changed, 'ConfigMap');
    expect(metadata.labels.grafana_dashboard).toBe('1');
    expect(data['dirpath.json']).toBe(await read('charts/dirpath/files/dashboard.json'));

    const rules = rulesIn(changed);
    expect(rules.map(({ alert }) => alert)).toEqual(
      Object.keys(ALERT_CASES).filter((name) => !name.includes('Never')),
    );
    const backup = rules.find(({ alert }) => alert === 'DirPathBackupOld');
    expect(backup.annotations.runbook_url).toBe('https://wiki.example/runbook#dirpathbackupold');
    const { minute, fires } = ALERT_CASES.DirPathBackupOld;
    await testRule(backup, minute, [{ name: 'a weekly backup', series: fires[0].series }]);

    await expect(render(...ALL_ON, 'monitoring.disabledAlerts={Typo}')).rejects.toThrow(
      'there is no alert "Typo"',
    );
    await expect(render('monitoring.rule=true')).rejects.toThrow("'rule'");
  });
});

describe.skipIf(NOT_INSTALLED)(`the chart's network policies ${WHY_SKIPPED}`, () => {
  const ENABLED = 'networkPolicy.enabled=true';

  test('on Cilium the nodes may reach the same pods and port as clients, in every namespace', async () => {
    const objects = await render(
      ENABLED,
      'networkPolicy.cilium=true',
      'networkPolicy.namespaces={one,two}',
    );
    const ofServers = ofKind(objects, 'NetworkPolicy').slice(0, 2);
    const ofNodes = ofKind(objects, 'CiliumNetworkPolicy');
    expect(ofNodes.map(({ metadata }) => metadata.namespace)).toEqual(['one', 'two']);
    expect(ofNodes.map(({ spec }) => spec)).toEqual(
      ofServers.map(({ spec }) => ({
        endpointSelector: spec.podSelector,
        ingress: [
          {
            fromEntities: ['host', 'remote-node'],
            toPorts: [
              { ports: [{ port: String(spec.ingress[0].ports[0].port), protocol: 'TCP' }] },
            ],
          },
        ],
      })),
    );
  });

  test("Cilium's CRD is needed only on request, and volumes are never shut out unawares", async () => {
    for (const values of [
      [ENABLED, 'networkPolicy.nodeCidrs={10.0.0.0/16}'],
      ['networkPolicy.cilium=true'],
    ])
      expect(ofKind(await render(...values), 'CiliumNetworkPolicy')).toEqual([]);
    await expect(render(ENABLED)).rejects.toThrow('networkPolicy.cilium=true on Cilium');
  });
});
