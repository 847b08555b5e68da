import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { shell, statusOn } from '../scenario/stage.ts';
import { resource, useInstallation } from './installation.ts';

// The tests share one cluster. Its thresholds are so low that any machine reaches them.

const CLUSTER = 'dirpathcluster/demo';
const POOL = 'mdspool/demo';
const site = useInstallation();
let busy: string[];

const metadataServers = async () =>
  (await statusOn(site)).members.filter(({ role }) => role === 'mds');
const events = (): Promise<string> => site.kubectl('events', '--for', CLUSTER);

/** Fails if a client that reads the busy directories throughout `work` sees an error. */
async function whileReading(work: () => Promise<void>): Promise<void> {
  const reader = site.spawn(`node reader.mts '${site.library}' ${busy.join(' ')}`);
  const ended = new Promise((resolve) => reader.on('close', resolve));
  reader.stderr.pipe(process.stderr);
  try {
    await work();
  } finally {
    reader.stdin.end();
  }
  expect(await ended).toBe(0);
}

beforeAll(async () => {
  await site.install();
  const clusterRef = { name: 'demo' };
  const balancer = { minRequestsPerSecond: 10, sustainSeconds: 3 };
  await site.apply(
    resource('DirPathCluster', 'demo', { copies: 2, slots: { mds: 32, osd: 4 }, balancer }),
  );
  await site.apply(resource('MdsPool', 'demo', { clusterRef, replicas: 2 }));
  await site.apply(resource('OsdPool', 'demo', { clusterRef, replicas: 2 }));
  await site.ready(CLUSTER);
  await site.startClient();
  const source = await readFile(join(import.meta.dirname, '../scenario/reader.ts'), 'base64');
  await shell(site, `echo ${source} | base64 -d > reader.mts`);
});

test('a load that starts on one MDS is spread, with an Event that says why', async () => {
  const primaryOf = async (path: string): Promise<string> =>
    JSON.parse(await shell(site, `dirpath where --json ${path}`)).locations.at(-1).primary;
  busy = [];
  for (let number = 0; busy.length < 6; number++) {
    await shell(site, `dirpath mkdir /d${number}`);
    if ((await primaryOf(`/d${number}`)) === 'demo-mds-0') busy.push(`/d${number}`);
  }
  await whileReading(async () => {
    await expect
      .poll(events)
      .toMatch(/LoadBalanced.*demo-mds-0 serves \d+ requests\/s, [\d.]+ times its share/);
    const highest = async () =>
      Math.max(...(await metadataServers()).map(({ relativeLoad }) => relativeLoad ?? 2));
    await expect.poll(highest).toBeLessThanOrEqual(1.2);
  });
});

test('a pool grows with its load and shrinks back, and its spec is never written', async () => {
  await site.patch(POOL, {
    autoscale: { maxReplicas: 3, requestsPerSecond: 5, upAfterSeconds: 2, downAfterSeconds: 5 },
  });
  const { generation } = (await site.get(POOL)).metadata;
  const leading = async () => (await metadataServers()).filter(({ primaries }) => primaries > 0);
  await whileReading(() => expect.poll(leading).toHaveLength(3));
  await expect.poll(() => site.names('pods')).not.toContain('demo-mds-2');
  await site.ready(POOL);
  expect(await site.get(POOL)).toMatchObject({
    metadata: { generation },
    spec: { replicas: 2 },
    status: { replicas: 2 },
  });
  expect(await events()).toMatch(/ScaledUp[\s\S]*ScaledDown/);
});
