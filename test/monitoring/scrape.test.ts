import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { unmountAll } from '../../client/csi/mount-table.ts';
import { Load } from '../balance/load.ts';
import { Kubelet } from '../csi/kubelet.ts';
import { TINY_CLUSTER } from '../csi/objects.ts';
import { run } from '../e2e/cluster/command.ts';
import { isMounted, Mounted } from '../mount/mounts.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { freePort } from './ports.ts';
import { NOT_INSTALLED, PROMTOOL, WHY_SKIPPED } from './programs.ts';
import { type Pod, Prometheus } from './prometheus.ts';

const CANNOT_MOUNT = process.getuid() !== 0 || !existsSync('/dev/fuse');
const DASHBOARD = join(import.meta.dirname, '../../charts/dirpath/files/dashboard.json');
const VARIABLES = { $cluster: 'files/demo', $volume: '.*', $__rate_interval: '2m' };
const POD_UIDS = ['a', 'b'];

const scrape = async (address: string) => (await fetch(`http://${address}/metrics`)).text();
const lint = (input: string) => run([PROMTOOL, 'check', 'metrics'], { input });

describe.skipIf(NOT_INSTALLED || CANNOT_MOUNT)(
  `a scraped cluster ${WHY_SKIPPED}, root and /dev/fuse`,
  () => {
    const prometheus = new Prometheus();
    let cluster: LocalCluster;
    let kubelet: Kubelet;
    let plugin: string;
    let pods: Pod[];

    const target = (uid) =>
      join(kubelet.directory, 'pods', uid, 'volumes/kubernetes.io~csi/pvc-1/mount');
    const ofPod = (uid) => `volume="pvc-1",pod_uid="${uid}"`;
    const mountPid = (uid) =>
      JSON.parse(
        kubelet.output
          .split('\n')
          .findLast((line) => line.includes('"mounted"') && line.includes(target(uid))),
      ).mountPid;
    const publish = async (uid) =>
      kubelet.call('csi.v1.Node/NodePublishVolume', {
        ...{ 1: 'volume', 4: target(uid), 5: { 2: {}, 3: { 1: 5 } } },
        7: { 1: 'connection.json', 2: await readFile(cluster.connectionFile, 'utf8') },
      });
    const alerts = async () => (await prometheus.get('alerts')).alerts.map(({ labels }) => labels);

    beforeAll(async () => {
      [cluster, kubelet] = await Promise.all([LocalCluster.start(TINY_CLUSTER), Kubelet.create()]);
      plugin = `127.0.0.1:${await freePort()}`;
      await kubelet.startPlugin(`--http=${plugin}`);
      await Promise.all(POD_UIDS.map(publish));
      const { httpAddress } = JSON.parse(
        await readFile(join(cluster.directory, 'operator.json'), 'utf8'),
      );
      const { members } = await cluster.status();
      pods = [
        { monitor: 'operator', name: 'operator', address: httpAddress },
        { monitor: 'csi', name: 'plugin', address: plugin },
        ...members.map(({ name, metricsUrl }) => ({
          monitor: 'servers',
          name,
          address: new URL(metricsUrl).host,
        })),
      ];
      await prometheus.start(cluster.scratch, pods);
    });
    afterAll(async () => {
      await prometheus.stop();
      for (const path of kubelet ? POD_UIDS.map(target) : [])
        await kubelet
          .call('csi.v1.Node/NodeUnpublishVolume', { 1: 'volume', 2: path })
          .catch(() => unmountAll(path));
      await kubelet?.stopPlugin('SIGKILL');
      await cluster?.remove();
      if (kubelet) await rm(kubelet.directory, { recursive: true });
    });

    test("the plugin gives each mount's own figures, under its volume and pod", async () => {
      await writeFile(join(target('a'), 'private-name'), Buffer.alloc(300_000, 1));
      await readFile(join(target('b'), 'private-name'));
      await expect(readFile(join(target('b'), 'absent'))).rejects.toMatchObject({ code: 'ENOENT' });
      const page = () => scrape(plugin);
      await expect
        .poll(page)
        .toContain(`dirpath_mount_written_bytes_total{${ofPod('a')}} 300000\n`);
      await expect.poll(page).toContain(`dirpath_mount_written_bytes_total{${ofPod('b')}} 0\n`);
      await expect.poll(page).toContain(`dirpath_mount_read_bytes_total{${ofPod('b')}} 300000\n`);
      await expect
        .poll(page)
        .toContain(
          `dirpath_mount_requests_total{${ofPod('a')},operation="create",outcome="ok"} 1\n`,
        );
      await expect(mkdir(join(target('a'), 'x'.repeat(256)))).rejects.toMatchObject({
        code: 'ENAMETOOLONG',
      });
      await expect
        .poll(page)
        .toContain(`{${ofPod('a')},operation="lookup",outcome="ENAMETOOLONG"} 1\n`);
      expect(await page()).toContain(
        'dirpath_csi_calls_total{method="NodePublishVolume",outcome="OK"} 2\n',
      );
    });

    test('Prometheus scrapes every part, evaluates every rule, and has data for every query of the dashboard', async () => {
      const load = new Load(
        1,
        () => writeFile(join(target('a'), 'load'), Buffer.alloc(20_000, 1)),
        10,
      );
      onTestFinished(() => load.stop());
      await expect
        .poll(() => prometheus.query('count(up == 1)'))
        .toMatchObject([{ value: pods.length }]);

      const { panels, templating } = JSON.parse(await readFile(DASHBOARD, 'utf8'));
      const queries = panels.flatMap(({ targets = [] }) =>
        targets.map(({ expr }) => expr.replace(/\$\w+/g, (name) => VARIABLES[name])),
      );
      expect(queries.length).toBeGreaterThan(30);
      const unanswered = new Set<string>(queries);
      const askRest = async () => {
        for (const query of unanswered)
          if ((await prometheus.query(query)).some(({ value }) => Number.isFinite(value)))
            unanswered.delete(query);
        return [...unanswered];
      };
      await expect.poll(askRest, { interval: 500 }).toEqual([]);

      const choices = templating.list.flatMap(({ query }) => [
        ...query.matchAll(/^label_values\((\w+), (\w+)\)$/g),
      ]);
      const values = choices.map(([, metric, label]) =>
        prometheus.get(`label/${label}/values?match[]=${metric}`),
      );
      expect(await Promise.all(values)).toEqual([['files/demo'], ['pvc-1']]);
      const health = async () =>
        new Set((await prometheus.get('rules')).groups[0].rules.map((rule) => rule.health));
      await expect.poll(health).toEqual(new Set(['ok']));
      // How full this machine's disk is, is not the cluster's doing.
      await expect
        .poll(async () =>
          (await alerts()).filter(({ alertname }) => alertname !== 'DirPathDiskFilling'),
        )
        .toEqual([]);
    });

    test('promtool finds nothing wrong with any of them, and none has a path or a secret', async () => {
      const { token } = JSON.parse(
        await readFile(join(cluster.directory, 'operator.json'), 'utf8'),
      );
      for (const { address } of pods) {
        const page = await scrape(address);
        expect(page).toMatch(/^dirpath_/m);
        await lint(page);
        for (const hidden of ['private-name', 'dirpath1.', token])
          expect(page).not.toContain(hidden);
      }
      await expect(lint('# HELP a_total a\n# TYPE a_total gauge\na_total 1\n')).rejects.toThrow(
        'non-counter',
      );
    });

    test('a mount of its own serves its metrics, and refuses a bad address before it mounts', async () => {
      const [point, address] = [join(cluster.scratch, 'point'), `127.0.0.1:${await freePort()}`];
      await mkdir(point);
      await writeFile(join(cluster.scratch, 'precious'), 'kept');
      const refusals = [
        [plugin, 'is in use'],
        ['7403', 'is not HOST:PORT'],
        [join(cluster.scratch, 'precious'), 'is in use'],
      ];
      for (const [bad, cause] of refusals)
        expect(await cluster.attempt('mount', point, '--http', bad)).toMatchObject({
          code: 1,
          stderr: expect.stringContaining(cause),
        });
      expect([isMounted(point), await readFile(join(cluster.scratch, 'precious'), 'utf8')]).toEqual(
        [false, 'kept'],
      );

      const mount = new Mounted(point, cluster.connectionFile, { flags: ['--http', address] });
      onTestFinished(() => mount.stop());
      await expect.poll(() => isMounted(point)).toBe(true);
      await writeFile(mount.path('own'), 'four');
      const page = await scrape(address);
      expect(page).toContain('\ndirpath_mount_written_bytes_total 4\n');
      await lint(page);
    });

    test('a new plugin finds the mounts, and a frozen or dead one costs only its own metrics', async () => {
      const pid = mountPid('b');
      await kubelet.stopPlugin('SIGKILL');
      await kubelet.startPlugin(`--http=${plugin}`);
      const states = async () =>
        (await scrape(plugin)).match(/(?<=^dirpath_csi_mount_up\S+pod_uid=).*/gm).sort();
      await expect.poll(states).toEqual(['"a"} 1', '"b"} 1']);
      process.kill(pid, 'SIGSTOP');
      try {
        await expect.poll(states).toEqual(['"a"} 1', '"b"} 0']);
      } finally {
        process.kill(pid, 'SIGKILL');
      }
      await expect
        .poll(alerts)
        .toContainEqual(
          expect.objectContaining({ alertname: 'DirPathMountDown', node: 'node-1', pod_uid: 'b' }),
        );
      await publish('b');
      await expect.poll(states).toEqual(['"a"} 1', '"b"} 1']);
      await kubelet.call('csi.v1.Node/NodeUnpublishVolume', { 1: 'volume', 2: target('b') });
      await expect.poll(() => scrape(plugin)).not.toContain('pod_uid="b"');
    });

    test('a plugin whose port is taken says so, and still mounts', async () => {
      await kubelet.stopPlugin('SIGKILL');
      const other = createServer().listen(0, '127.0.0.1');
      onTestFinished(() => void other.close());
      await once(other, 'listening');
      await kubelet.startPlugin(`--http=127.0.0.1:${other.address().port}`);
      await expect.poll(() => kubelet.output).toContain('serving no metrics');
      await publish('b');
      expect(await readFile(join(target('b'), 'own'), 'utf8')).toBe('four');
    });
  },
);
