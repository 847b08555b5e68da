import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import { withScratchDirectory } from '../../scripts/image/archive.ts';
import { exportCommit, RELEASES } from '../release/build.ts';
import { SMALL_EXAMPLE } from '../scenario/local-stage.ts';
import { shell } from '../scenario/stage.ts';
import { CHECKOUT } from './cluster/programs.ts';
import { useInstallation } from './installation.ts';
import { claimsOf, destroyAndHeal } from './lost-node.ts';
import { commandsAfter, follow, followOn } from './manual.ts';
import { expectCopiesApart, labelZones, nodesOf } from './placement.ts';
import { Writers } from './writers.ts';

// A cluster that the release made. Each test starts where the last one ended.

const CLUSTER = 'dirpathcluster/demo';
const SERVERS = '--selector=storage.dirpath.dev/cluster=demo';
const EMPTIED = 'demo-mds-3';
const RELEASE = RELEASES.at(-1);
const site = useInstallation('default', 'dirpath');
let writers: Writers;

async function installRelease(): Promise<void> {
  await withScratchDirectory(async (source) => {
    await exportCommit(RELEASE, source);
    site.image = await site.cluster.buildImage(source, RELEASE);
    const values = site.imageValues(RELEASE);
    await site.helm(
      'install',
      'dirpath',
      join(source, 'charts/dirpath'),
      '--create-namespace',
      values,
    );
    await site.kubectl('apply', '-f', join(source, 'crds/examples/small.yaml'));
  });
}

/** The release may leave a worker without a server, and losing that one would prove nothing. */
async function leadFromBesideServers(): Promise<boolean> {
  if (new Set(await site.operators()).size < 2) return false;
  if (Object.values(await nodesOf(site)).includes(await site.leaderNode())) return true;
  await site.kubectl('delete', `pod/${await site.leader()}`, '--namespace=dirpath');
  return false;
}

test("the documented upgrade from the release's chart and image keeps the old mounts running", async () => {
  // The release keeps servers apart only if every node has a zone.
  await labelZones(site, 'a', 'b', 'c');
  await installRelease();
  await site.ready(CLUSTER);
  writers = await Writers.start(site, site.image);
  site.image = await site.cluster.buildImage(CHECKOUT, 'next');
  const mounts = await site.mountProcesses();
  expect(mounts).not.toContain('');

  const commands = await commandsAfter('docs/operations.md', '## Upgrading');
  const lines = commands.replace('NEW_VERSION', 'next').trim().split('\n');
  await writers.during('upgrading', async () => {
    await follow(site.cluster, lines.slice(0, -1).join('\n'));
    const watch = followOn(site.cluster, lines.at(-1));
    onTestFinished(() => void watch.kill());
    let shown = '';
    watch.stdout.on('data', (chunk) => (shown += chunk));
    await expect.poll(() => shown).toMatch(/Restarting.*True +Ready/s);
    await expect
      .poll(async () => (await site.get(CLUSTER)).status.featureLevel)
      .toBe(SUPPORTED_LEVEL);
    await site.kubectl('rollout', 'status', 'daemonset/dirpath-csi', '--namespace=kube-system');
  });
  const images = await site.kubectl('get', 'pods', SERVERS, '--output=jsonpath={..spec..image}');
  expect(images.split(' ')).toEqual(Array(7).fill(site.image));
  expect(await site.mountProcesses()).toEqual(mounts);
  expect(await site.pluginLog()).not.toMatch(/aborted a mount|could not check/);
  await expectCopiesApart(site);
});

test("the leading operator's worker is destroyed, with zones on some nodes, and writes stall for at most 20 s", async () => {
  await labelZones(site, 'a', 'a', undefined);
  await expect.poll(leadFromBesideServers).toBe(true);
  const node = await site.leaderNode();
  await writers.during('growing and shrinking', async () => {
    // This leaves emptied volumes on the worker that is about to go.
    const others = site.cluster.workers.filter((worker) => worker !== node);
    await site.kubectl('cordon', ...others);
    await site.scale('mds', 5);
    expect((await nodesOf(site))[EMPTIED]).toBe(node);
    await site.kubectl('uncordon', ...others);
    await site.scale('mds', 3);
  });
  await site.ready(CLUSTER);
  expect(await site.leaderNode()).toBe(node);

  const stallMs = await destroyAndHeal(site, writers, node, () =>
    site.kubectl('delete', 'node', node),
  );
  expect(stallMs).toBeLessThanOrEqual(20_000);
});

test('an emptied volume on the lost node holds up neither a cluster that is applied again nor its growth', async () => {
  const claim = (await claimsOf(site))[EMPTIED];
  await site.startClient();
  await site.asRoot("await fs.chmod('/volumes', 0o755)");
  const files = await shell(
    site,
    'dirpath get -r /volumes before >/dev/null; find before -type f | wc -l',
  );
  expect(Number(files)).toBeGreaterThan(100);
  await site.kubectl('delete', 'daemonset/writers');
  await site.kubectl('delete', '-f', SMALL_EXAMPLE);
  await expect.poll(() => site.names('pods,services,mappingtables', SERVERS)).toEqual([]);

  await site.kubectl('apply', '-f', SMALL_EXAMPLE);
  await site.ready(CLUSTER);
  await site.connectClient();
  await shell(site, 'dirpath get -r /volumes after && diff -r before after && dirpath fsck');
  expect((await claimsOf(site))[EMPTIED]).toBe(claim);

  await site.scale('mds', 4);
  expect((await claimsOf(site))[EMPTIED]).not.toBe(claim);
});
