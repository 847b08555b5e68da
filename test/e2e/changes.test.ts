import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { SMALL_EXAMPLE } from '../scenario/local-stage.ts';
import { shell } from '../scenario/stage.ts';
import { resource, useInstallation } from './installation.ts';
import { claimsOf } from './lost-node.ts';
import { expectCopiesApart, labelZones, nodesOf, tableOf } from './placement.ts';
import { Writers } from './writers.ts';

// Each test starts where the last one ended.

const CLUSTER = 'dirpathcluster/demo';
const site = useInstallation();
beforeAll(() => site.install());

const messageOf = async (name: string, type?: string): Promise<string> =>
  (await site.condition(name, type))?.message ?? '';
const podsOf = async (): Promise<string[]> =>
  (await site.get('pods', '--selector=storage.dirpath.dev/cluster=demo')).items.map(
    ({ metadata }) => metadata.uid,
  );

describe('a small cluster', () => {
  test('waits for a free node where there are several, and starts where there is only one', async () => {
    const [first, ...others] = site.cluster.workers;
    await site.kubectl('cordon', ...others);
    const clusterRef = { name: 'demo' };
    await site.apply(resource('DirPathCluster', 'demo', { copies: 2, slots: { mds: 8, osd: 8 } }));
    for (const kind of ['MdsPool', 'OsdPool'])
      await site.apply(resource(kind, 'demo', { clusterRef, replicas: 2 }));
    await expect
      .poll(() => messageOf('osdpool/demo'))
      .toMatch(/demo-osd-\d \(it waits for a free node.*waitForFreeNode/);
    await expect.poll(async () => Object.values(await nodesOf(site))).toEqual(Array(3).fill(first));

    await site.kubectl('taint', 'nodes', ...others, 'reserved=yes:NoSchedule');
    await site.ready(CLUSTER);
    expect(Object.values(await nodesOf(site))).toEqual(Array(6).fill(first));
    await site.kubectl('taint', 'nodes', ...others, 'reserved-');
    await site.kubectl('uncordon', ...others);
  });

  test('restarts on its one node after others have come, and leaves it when a claim is deleted', async () => {
    await site.startClient();
    await shell(site, 'head -c 1000000 /dev/urandom > file; dirpath put file /file');
    await site.kubectl('delete', 'pod/demo-mds-1');
    await site.kubectl('wait', '--for=create', 'pod/demo-mds-1');
    await site.ready('pod/demo-mds-1', CLUSTER);

    const before = await claimsOf(site);
    const moved = ['demo-index-1', 'demo-mds-1', 'demo-osd-0'];
    await site.kubectl('delete', 'pvc', ...moved.map((name) => `data-${name}`), '--timeout=5m');
    await expect.poll(async () => (await site.get(CLUSTER)).status.replicas).toBe(6);
    await site.ready(CLUSTER);
    await expect.poll(async () => Object.keys(await claimsOf(site))).toEqual(Object.keys(before));
    const after = await claimsOf(site);
    expect(Object.keys(before).filter((name) => after[name] !== before[name])).toEqual(moved);
    await expectCopiesApart(site);
    await shell(site, 'dirpath cat /file | cmp - file && dirpath fsck');
  });

  test('expands its claims once their class allows it, restarts nothing, and does not shrink', async () => {
    const pods = await podsOf();
    const sizes = async (): Promise<string> =>
      site.kubectl(
        'get',
        'pvc/data-demo-osd-0',
        'pvc/data-demo-osd-1',
        '--output=jsonpath={..requests.storage}',
      );
    // The volumes of the test cluster claim to have 8Ti.
    await site.patch('osdpool/demo', { storage: { size: '9Ti' } });
    await expect
      .poll(() => messageOf(CLUSTER, 'StorageCurrent'))
      .toMatch(/data-demo-osd-0, data-demo-osd-1 cannot grow to 9Ti .*allow expansion/);
    await site.ready(CLUSTER);
    expect(await sizes()).toBe('10Gi 10Gi');

    await site.kubectl('patch', 'storageclass/standard', '--patch={"allowVolumeExpansion":true}');
    await expect.poll(sizes).toBe('9Ti 9Ti');
    await expect.poll(() => messageOf(CLUSTER, 'StorageCurrent')).toContain('expanding');
    // No driver here resizes a volume, so this reports what one would.
    const resized = '--patch={"status":{"capacity":{"storage":"9Ti"}}}';
    for (const claim of ['pvc/data-demo-osd-0', 'pvc/data-demo-osd-1'])
      await site.kubectl('patch', claim, '--subresource=status', '--type=merge', resized);
    await expect
      .poll(() => site.condition(CLUSTER, 'StorageCurrent'))
      .toMatchObject({ status: 'True' });
    const { volumeClaimTemplates } = (await site.get('statefulset/demo-osd')).spec;
    expect(volumeClaimTemplates[0].spec.resources.requests.storage).toBe('9Ti');
    expect(await podsOf()).toEqual(pods);

    for (const size of ['9T', 2 ** 40]) {
      await expect(site.patch('osdpool/demo', { storage: { size } })).rejects.toThrow(
        /spec\.storage\.size: .*cannot be lowered; add a pool/,
      );
    }
  });

  test("names the cause when a pool's servers cannot start", async () => {
    const pool = (name: string, spec: object) =>
      site.apply(resource('OsdPool', name, { clusterRef: { name: 'demo' }, replicas: 1, ...spec }));
    await pool('classless', { storage: { storageClassName: 'absent' } });
    await pool('refused', { scheduling: { priorityClassName: 'missing' } });
    await expect
      .poll(() => messageOf('osdpool/classless'))
      .toMatch(/classless-osd-0 \(.*"absent" not found; create the class/);
    await expect
      .poll(() => messageOf('osdpool/refused'))
      .toMatch(/refused-osd-0 \(.*no PriorityClass with name missing/);
    await site.kubectl('delete', 'osdpool/classless', 'osdpool/refused');
    await site.ready(CLUSTER);
  });

  test('names no user id where the platform assigns them', async () => {
    const users = (...objects: string[]) =>
      site.kubectl('get', ...objects, '--output=jsonpath={..runAsUser}{..runAsGroup}{..fsGroup}');
    const objects = ['deployment/dirpath-operator', 'statefulset/demo-mds'];
    expect(await users(...objects)).toContain('65532');
    await site.changeValues('userFromPlatform=true');
    await expect.poll(() => users(...objects)).toBe('');
    await site.changeValues('userFromPlatform=false');
  });
});

describe('the production example', () => {
  const FILES = 'dirpathcluster/files';
  let writers: Writers;
  let written: string;

  test('reaches Ready with smaller requests, and has one copy in each zone', async () => {
    await site.patch(CLUSTER, { deletionPolicy: 'Delete' });
    await site.ready(CLUSTER);
    await site.kubectl('delete', CLUSTER, 'mdspool/demo', 'osdpool/demo');
    await labelZones(site, 'a', 'b', 'c');
    await site.kubectl('label', 'nodes', ...site.cluster.workers, 'example.com/storage=true');
    const example = await readFile(join(SMALL_EXAMPLE, '../production.yaml'), 'utf8');
    const adapted = example
      .replaceAll(/requests: .*/g, 'requests: { cpu: 50m, memory: 128Mi }')
      .replaceAll('storageClassName: ssd', 'storageClassName: standard');
    for (const document of parseAllDocuments(adapted)) await site.apply(document.toJS());
    await site.ready(FILES);
    expect((await site.get(FILES)).status.readyReplicas).toBe(15);
    await expectCopiesApart(site, 'files');
    expect(await site.condition(FILES, 'DomainsSeparate')).toMatchObject({ status: 'True' });
    const { members } = await tableOf(site, 'index', 'files');
    expect(members.map(({ domain }) => domain[0]).sort()).toEqual(['a', 'b', 'c']);
  });

  test('goes down to two copies under writing pods', async () => {
    writers = await Writers.start(site, site.image, 'files');
    const { directory } = await writers.during('lowering copies', async () => {
      await site.patch(FILES, { copies: 2, minCopies: 1 });
      await site.ready(FILES);
    });
    written = `/volumes/${(await site.get('pvc/writers')).spec.volumeName}/${directory}`;
    await expectCopiesApart(site, 'files');
  });

  test('has a backup taken under writing pods, which restores into a second cluster', async () => {
    const clusterRef = { name: 'second' };
    await site.apply(
      resource('DirPathCluster', 'second', { copies: 1, slots: { mds: 8, osd: 8 } }),
    );
    for (const kind of ['MdsPool', 'OsdPool'])
      await site.apply(resource(kind, 'second', { clusterRef, replicas: 1 }));
    await site.connectClient('files');
    await site.asRoot("await fs.chmod('/volumes', 0o755)");
    await writers.during('taking a backup', () => shell(site, 'dirpath backup all.dpa'));
    await shell(site, `dirpath get -r ${written} original`);

    await site.ready('dirpathcluster/second');
    await site.connectClient('second');
    await shell(site, `dirpath restore all.dpa && dirpath get -r ${written} restored`);
    await shell(site, 'diff -r original restored && dirpath fsck');
    expect(Number(await shell(site, 'find restored -type f | wc -l'))).toBeGreaterThan(3);
  });
});
