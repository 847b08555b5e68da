import { expect } from 'vitest';
import type { Installation } from './installation.ts';
import { expectCopiesApart, nodesOf } from './placement.ts';
import type { Writers } from './writers.ts';

const CLUSTER = 'dirpathcluster/demo';
/** The defaults add up to ten minutes. */
const IMPATIENT = { repairAfterSeconds: 5, replaceAfterSeconds: 10 };

/** The uid of each server's claim. */
export async function claimsOf(site: Installation): Promise<Record<string, string>> {
  const { items } = await site.get('pvc', '--selector=storage.dirpath.dev/cluster=demo');
  return Object.fromEntries(items.map(({ metadata }) => [metadata.name.slice(5), metadata.uid]));
}

/**
 * Destroys a worker, and only watches until the cluster is whole again. `platform` is what a cloud
 * would do about it. Resolves with the longest stall.
 */
export async function destroyAndHeal(
  site: Installation,
  writers: Writers,
  node: string,
  platform = async (): Promise<unknown> => undefined,
): Promise<number> {
  await site.patch(CLUSTER, IMPATIENT);
  await site.ready(CLUSTER);
  const [places, claims] = [await nodesOf(site), await claimsOf(site)];
  const servers = Object.keys(places);
  const lost = servers.filter((name) => places[name] === node);
  expect(lost).not.toEqual([]);

  const { stallMs } = await writers.during(`destroying the node of ${lost}`, async () => {
    await writers.destroy(node);
    await platform();
    await expect.poll(async () => (await site.condition(CLUSTER)).message).toContain('is lost');
    await site.ready(CLUSTER);
  });

  const [placesNow, claimsNow] = [await nodesOf(site), await claimsOf(site)];
  expect(Object.keys(placesNow)).toEqual(servers);
  expect(Object.values(placesNow)).not.toContain(node);
  expect(servers.filter((name) => claimsNow[name] !== claims[name])).toEqual(lost);
  expect((await site.get(CLUSTER)).status.readyReplicas).toBe(servers.length);
  expect(await site.kubectl('events', '--for', CLUSTER)).toContain('ServerReplaced');
  await expectCopiesApart(site);
  // Well within the five minutes that Kubernetes would wait by default.
  await expect
    .poll(async () => (await site.operators()).filter((it) => it !== node), { timeout: 60_000 })
    .toHaveLength(2);
  return stallMs;
}
