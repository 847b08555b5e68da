import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { bytesOf } from '../../core/quantity.ts';
import { SMALL_EXAMPLE } from '../scenario/local-stage.ts';
import {
  copyScaleAndCompare,
  expectTreeIntact,
  scrape,
  WHOLE_PROJECT,
} from '../scenario/scaling.ts';
import { shell, statusOn, underLoad } from '../scenario/stage.ts';
import { CHART, resource, useInstallation } from './installation.ts';
import { scheduleServers } from './scheduling.ts';
import { expectStatusPage } from './status-page.ts';

// The tests share one cluster, and each starts where the one before it ended.

const CLUSTER = 'dirpathcluster/demo';
const SERVERS = '--selector=storage.dirpath.dev/cluster=demo';
const site = useInstallation();

const memberIds = async (): Promise<string[]> =>
  (await statusOn(site)).members.map(({ id }) => id).sort();
const isHealthy = (): Promise<boolean> =>
  statusOn(site).then(
    ({ healthy }) => healthy,
    () => false,
  );
const uidOf = async (name: string): Promise<string> => (await site.get(name)).metadata.uid;

describe('a new installation', () => {
  test('helm install, kubectl apply and kubectl wait give a cluster, under restricted Pod Security', async () => {
    await site.install();
    await expect(site.kubectl('run', 'unrestricted', '--image=none')).rejects.toThrow(
      'violates PodSecurity',
    );
    await site.kubectl('apply', '-f', SMALL_EXAMPLE);
    await site.ready(CLUSTER);
    await site.startClient();
    expect(await isHealthy()).toBe(true);
  });

  test('kubectl get, explain and events describe it', async () => {
    expect(await site.kubectl('get', CLUSTER)).toMatch(
      /COPIES +SERVERS +UP +READY.*\ndemo +2 +7 +7 +True/,
    );
    expect(await site.kubectl('get', 'mdspools')).toMatch(
      /CLUSTER +WANTED +UP +WEIGHT +READY.*\ndemo +demo +3 +3 +1 +True/,
    );
    // The first table asks the servers to record the feature level, and the second has it.
    expect(await site.kubectl('get', 'mappingtables')).toMatch(/demo-osd +osd +2 +2/);
    expect(await site.kubectl('explain', 'osdpool.spec.weight')).toContain('share of slots');
    expect(await site.kubectl('events', '--for', CLUSTER)).toContain('MemberJoined');
    expect(await site.condition(CLUSTER, 'DomainsSeparate')).toMatchObject({
      status: 'True',
    });
  });

  test('the leader serves the status page to those who have the token', () =>
    expectStatusPage(site));

  test.each([
    ['no zone labels', [null, null, null]],
    ['zone labels on some nodes', ['a', 'a', null]],
    ['zone labels on all nodes', ['a', 'b', 'c']],
  ])("the scheduler puts a tier's servers on different nodes, with %s", async (_, zones) => {
    expect(await scheduleServers(site, zones, 3)).toEqual([0, 1, 2]);
  });

  test("the scheduler puts a tier's servers in different zones", async () => {
    expect(await scheduleServers(site, ['a', 'a', 'a', 'b'], 2)).toContain(3);
  });

  test('an idle cluster makes no writes', async () => {
    const writes = async (): Promise<string[]> =>
      (await site.kubectl('get', '--raw=/metrics'))
        .split('\n')
        .filter((line) =>
          /^apiserver_request_total.*verb="(POST|PUT|PATCH|APPLY|DELETE)"/.test(line),
        )
        .filter((line) =>
          /storage\.dirpath\.dev|resource="(statefulsets|services|secrets|poddisruptionbudgets)".*subresource=""/.test(
            line,
          ),
        );
    const renewal = async (): Promise<string> =>
      (await site.get('lease/dirpath-operator')).spec.renewTime;
    const writesDuringThreeRenewals = async (): Promise<string[]> => {
      const before = await writes();
      for (const seen = new Set(); seen.size < 4; ) seen.add(await renewal());
      return (await writes()).filter((line) => !before.includes(line));
    };
    expect(await writes()).not.toEqual([]);
    // On a busy machine a server may miss a report, which rightly changes the status.
    await expect.poll(writesDuringThreeRenewals).toEqual([]);
  });

  test('wrong, unknown and immutable fields are refused by name', async () => {
    const refused = (call: Promise<string>, field: RegExp) => expect(call).rejects.toThrow(field);
    await refused(
      site.apply(resource('DirPathCluster', 'bad', { copies: 0 })),
      /spec\.copies: Invalid value/,
    );
    await refused(
      site.apply(resource('DirPathCluster', 'bad', { copys: 2 })),
      /unknown field "spec\.copys"/,
    );
    await refused(
      site.apply(resource('DirPathCluster', 'bad', { copies: 2, minCopies: 3 })),
      /spec\.minCopies: .*not be more/,
    );
    await refused(site.apply(resource('DirPathCluster', 'has.dots', {})), /metadata\.name must be/);
    await refused(
      site.apply(resource('OsdPool', 'bad', { replicas: 1 })),
      /spec\.clusterRef: Required/,
    );
    await refused(
      site.patch(CLUSTER, { slots: { mds: 8 } }),
      /spec\.slots: .*is immutable; .*restore a backup/,
    );
    await refused(
      site.patch('mdspool/demo', { clusterRef: { name: 'other' } }),
      /spec\.clusterRef: .*is immutable/,
    );
    await refused(
      site.patch('osdpool/demo', { storage: { storageClassName: 'x' } }),
      /spec\.storage\.storageClassName: .*is immutable; add a pool/,
    );
    await refused(
      site.patch('osdpool/demo', { resources: { limits: { memory: '1 GB' } } }),
      /spec\.resources\.limits\.memory: Invalid/,
    );
    await refused(
      site.helm('upgrade', 'dirpath', CHART, '--set=replica=1'),
      /'replica'|replica is not allowed/,
    );
    await site.kubectl(
      'apply',
      '--dry-run=server',
      '-f',
      join(SMALL_EXAMPLE, '../production.yaml'),
    );
  });

  test('a pool with no cluster, and too few members for the copies, get conditions that say so', async () => {
    await site.apply(
      resource('OsdPool', 'lonely', { clusterRef: { name: 'absent' }, replicas: 1 }),
    );
    await expect
      .poll(() => site.condition('osdpool/lonely'))
      .toMatchObject({ status: 'False', reason: 'ClusterNotFound' });
    await site.kubectl('delete', 'osdpool/lonely');

    await site.kubectl('scale', 'osdpool/demo', '--replicas=1');
    await expect
      .poll(() => site.condition('osdpool/demo'))
      .toMatchObject({
        reason: 'CannotDrain',
        message: expect.stringContaining('cannot hold 2 copies'),
      });
    expect(await site.names('pods', SERVERS)).toContain('demo-osd-1');
    await site.scale('osd', 2);

    const evictions = async (): Promise<number> =>
      (await site.get('poddisruptionbudget/demo-osd')).status.disruptionsAllowed;
    await site.patch(CLUSTER, { copies: 3 });
    await expect
      .poll(() => site.condition('osdpool/demo'))
      .toMatchObject({ status: 'False', reason: 'TooFewMembers' });
    await expect.poll(evictions).toBe(0);
    await site.patch(CLUSTER, { copies: 2 });
    await site.ready(CLUSTER);
    await expect.poll(evictions).toBe(1);
  });
});

describe('under load', () => {
  test('both tiers scale both ways, and a tree of 10,000 files reads back identical', async () => {
    await copyScaleAndCompare(site, WHOLE_PROJECT);
    const { status } = await site.get(`pod/${await site.leader()}`);
    const metrics = await scrape(site, `http://${status.podIP}:7401/metrics`);
    expect(metrics).toContain('dirpath_operator_leader 1');
    expect(metrics).toContain(
      'dirpath_operator_members{cluster="files/demo",tier="mds",state="active"} 2',
    );
  });

  test('after that, no pod takes more memory than it requests by default', async () => {
    const used = new Map<string, number>();
    for (const node of site.cluster.workers) {
      const summary = await site.kubectl('get', `--raw=/api/v1/nodes/${node}/proxy/stats/summary`);
      // The rest of a working set is cached files, which the kernel takes back.
      for (const { podRef, memory } of JSON.parse(summary).pods)
        used.set(podRef.name, memory?.rssBytes);
    }
    const { items } = await site.get('pods', '--selector=app.kubernetes.io/name');
    expect(items).toHaveLength(8);
    for (const { metadata, spec } of items) {
      const bytes = used.get(metadata.name);
      console.log(`${metadata.name} takes ${Math.round(bytes / 2 ** 20)} MiB`);
      expect(bytes).toBeLessThanOrEqual(bytesOf(spec.containers[0].resources.requests.memory));
    }
  });

  test('pods and the leading operator are deleted', async () => {
    const [members, leader] = [await memberIds(), await site.leader()];
    await underLoad(site, 'deleting a pod', async () => {
      await site.kubectl('delete', 'pod/demo-mds-0');
      await expect.poll(isHealthy).toBe(true);
    });
    await underLoad(site, 'deleting a pod and the leader together', async () => {
      await site.kubectl('delete', `pod/${leader}`, 'pod/demo-osd-1');
      await expect.poll(isHealthy).toBe(true);
    });
    expect([leader, '']).not.toContain(await site.leader());
    expect(await memberIds()).toEqual(members);
  });

  test('a pod that restarts while no operator runs is found again', async () => {
    await site.ready(CLUSTER);
    await underLoad(site, 'restarting a pod with no operator', async () => {
      await site.kubectl('scale', 'deployment/dirpath-operator', '--replicas=0');
      await expect
        .poll(() => site.names('pods', '--selector=app.kubernetes.io/name=dirpath-operator'))
        .toEqual([]);
      await site.kubectl('delete', 'pod/demo-mds-1');
      await expect.poll(isHealthy).toBe(true);
    });
    await site.kubectl('scale', 'deployment/dirpath-operator', '--replicas=2');
    await expect.poll(() => site.leader()).not.toBe('');
  });

  test('a change of settings restarts every pod, one at a time', async () => {
    let fewest = 6;
    await underLoad(site, 'a rolling change', async () => {
      await site.patch(CLUSTER, { logLevel: 'warn' });
      await expect
        .poll(async () => {
          const { items } = await site.get('pods', SERVERS);
          const serving = items.filter(
            (pod: typeof items) =>
              !pod.metadata.deletionTimestamp && pod.status.phase === 'Running',
          );
          fewest = Math.min(fewest, serving.length);
          return serving.filter((pod: typeof items) => pod.spec.containers[0].args.includes('warn'))
            .length;
        })
        .toBe(6);
      await site.ready(CLUSTER);
    });
    expect(fewest).toBe(5);
  });

  test('a bad image stops the roll after one pod, and setting it back heals that pod', async () => {
    await underLoad(site, 'a bad image', async () => {
      await site.patch(CLUSTER, { image: 'localhost/absent:1' });
      await expect.poll(async () => (await site.condition(CLUSTER)).message).toMatch(/ImagePull/);
      expect((await site.get(CLUSTER)).status.readyReplicas).toBe(5);
      await site.patch(CLUSTER, { image: null });
      await site.ready(CLUSTER);
    });
  });

  test('a deleted pool drains before its pods go', async () => {
    await underLoad(site, 'adding and deleting a pool', async () => {
      await site.apply(
        resource('OsdPool', 'extra', { clusterRef: { name: 'demo' }, replicas: 1, weight: 2 }),
      );
      await site.ready('osdpool/extra');
      expect(
        (await statusOn(site)).members.find(({ name }) => name === 'extra-osd-0')?.primaries,
      ).toBe(512);
      await site.kubectl('delete', 'osdpool/extra');
      await expect
        .poll(() => site.names('statefulsets,services,pods', SERVERS))
        .not.toContainEqual(expect.stringContaining('extra'));
      await site.ready(CLUSTER);
    });
  });
});

describe('deleting', () => {
  const remains = (): Promise<string[]> =>
    site.names('pods,statefulsets,services,mappingtables,poddisruptionbudgets', SERVERS);

  test('an order to accept a loss that is none is withdrawn', async () => {
    await site.kubectl(
      'annotate',
      CLUSTER,
      `storage.dirpath.dev/accept-loss=${(await memberIds())[0]}`,
    );
    await expect
      .poll(async () => Object.keys((await site.get(CLUSTER)).metadata.annotations))
      .not.toContain('storage.dirpath.dev/accept-loss');
  });

  test('a deleted cluster keeps its volumes, and applying it again brings the files back', async () => {
    const [claims, key] = [
      await site.names('persistentvolumeclaims'),
      await uidOf('secret/demo-key'),
    ];
    await site.kubectl('delete', '-f', SMALL_EXAMPLE);
    await expect.poll(remains).toEqual([]);
    expect(await site.names('persistentvolumeclaims')).toEqual(claims);

    // It asks for a third MDS, whose volume was drained long ago.
    await site.kubectl('apply', '-f', SMALL_EXAMPLE);
    await site.ready(CLUSTER);
    await site.connectClient();
    expect(await site.names('pods', SERVERS)).toHaveLength(7);
    expect(await uidOf('secret/demo-key')).toBe(key);
    await expectTreeIntact(site);
  });

  test('with deletionPolicy Delete nothing is left, and the next cluster of that name is empty', async () => {
    const owners = async (): Promise<unknown> =>
      (await site.get('persistentvolumeclaim/data-demo-mds-0')).metadata.ownerReferences;
    for (const deletionPolicy of ['Delete', 'Retain', 'Delete']) {
      await site.patch(CLUSTER, { deletionPolicy });
      await site.ready(CLUSTER);
      expect((await owners()) !== undefined).toBe(deletionPolicy === 'Delete');
    }
    await site.kubectl('delete', CLUSTER);
    await expect.poll(() => site.names('persistentvolumeclaims,secrets', SERVERS)).toEqual([]);
    await expect.poll(remains).toEqual([]);
    expect((await site.condition('mdspool/demo')).reason).toBe('ClusterNotFound');

    await site.kubectl('apply', '-f', SMALL_EXAMPLE);
    await site.ready(CLUSTER);
    await site.connectClient();
    expect(await shell(site, 'dirpath ls /')).toBe('');
  });

  test('an operator confined to the namespace works, and uninstalling it leaves the cluster serving', async () => {
    await site.changeValues('watchNamespace=files');
    await site.scale('mds', 2);
    await site.helm('uninstall', 'dirpath', '--wait');
    expect(await site.names('dirpathclusters')).toEqual(['demo']);
    expect(await shell(site, 'dirpath mkdir /after && dirpath ls /')).toBe('after\n');
  });
});
