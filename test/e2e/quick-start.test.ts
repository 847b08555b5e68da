import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { shell } from '../scenario/stage.ts';
import { useInstallation } from './installation.ts';
import { claimsOf, destroyAndHeal } from './lost-node.ts';
import { commandsAfter, follow } from './manual.ts';
import { expectCopiesApart, nodesOf } from './placement.ts';
import { Writers } from './writers.ts';

// A new user's cluster, on nodes without zone labels. Each test starts where the last one ended.

const CLUSTER = 'dirpathcluster/demo';
const PAUSE_MS = 60_000;
const site = useInstallation('default', 'dirpath');
let writers: Writers;

/** A worker with a server of every tier if there is one, and else with the most tiers. */
async function busiestFollower(): Promise<string> {
  const [places, leader] = [Object.entries(await nodesOf(site)), await site.leaderNode()];
  const tiersOn = (node: string): number =>
    new Set(places.filter(([, at]) => at === node).map(([name]) => name.split('-')[1])).size;
  const followers = site.cluster.workers.filter((node) => node !== leader);
  return followers.sort((left, right) => tiersOn(right) - tiersOn(left))[0];
}

test("the README's quick start passes word for word, and puts copies on different nodes", async () => {
  const { registry } = site.cluster;
  const commands = await commandsAfter('README.md', '**On Kubernetes.**');
  const output = await follow(site.cluster, commands.replaceAll('YOUR_REGISTRY', registry));
  expect(output).toMatch(/UTC \d{4}\n$/);

  site.image = `${registry}/dirpath:0.1.0`;
  await site.kubectl('delete', 'pod/writer');
  await site.ready('mdspool/demo', CLUSTER);
  expect((await site.get(CLUSTER)).status.readyReplicas).toBe(9);
  await expectCopiesApart(site);
  expect(new Set(await site.operators()).size).toBe(2);
  writers = await Writers.start(site, site.image);
});

test('each worker in turn is drained, also one with two servers of a tier', async () => {
  const claims = await claimsOf(site);
  await writers.during('draining', async () => {
    for (const node of site.cluster.workers) {
      // Far less than repairAfterSeconds, so no drain waits for copies to be rebuilt.
      await site.kubectl('drain', node, '--ignore-daemonsets', '--timeout=3m');
      expect(Object.values(await nodesOf(site))).not.toContain(node);
      await site.kubectl('uncordon', node);
    }
    await expect.poll(async () => Object.keys(await nodesOf(site))).toHaveLength(9);
    await site.ready('pods', '--selector=storage.dirpath.dev/cluster=demo');
    await site.ready(CLUSTER);
  });
  expect(await claimsOf(site)).toEqual(claims);
  await expectCopiesApart(site);
});

test('a worker that is paused for a minute loses no volume', async () => {
  const [node, claims] = [await busiestFollower(), await claimsOf(site)];
  const members = async () => (await site.members('mds')).map(({ id }) => id);
  const before = await members();
  const pause = async (): Promise<void> => {
    await site.cluster.pauseNode(node);
    await Promise.all([
      setTimeout(PAUSE_MS),
      expect.poll(async () => (await site.condition(CLUSTER)).message).toContain('is lost'),
    ]);
    await site.cluster.resumeNode(node);
    await site.ready(CLUSTER);
  };
  const { stallMs } = await writers.during('pausing a worker', pause, node);
  expect(stallMs).toBeLessThanOrEqual(5000);
  expect([await claimsOf(site), await members()]).toEqual([claims, before]);
});

test('a worker is destroyed, writes stall for at most 5 s, and the cluster heals itself', async () => {
  await expect.poll(() => site.operators()).toHaveLength(2);
  expect(await destroyAndHeal(site, writers, await busiestFollower())).toBeLessThanOrEqual(5000);
  await site.startClient();
  await shell(site, 'dirpath fsck');
});
