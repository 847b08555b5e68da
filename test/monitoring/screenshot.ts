// Takes docs/status-page.png: a real cluster under a skewed load, while slots move to two new
// servers.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { whereIs } from '../../client/admin/where.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { openCluster, processUser } from '../../client/library/connect.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { API_VERSION } from '../../operator/api/resources.ts';
import { anyOf, Load } from '../balance/load.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { launchBrowser } from './programs.ts';

const OUTPUT = process.argv[2] ?? join(import.meta.dirname, '../../docs/status-page.png');
const clusterRef = { name: 'demo' };
const resource = (kind: string, spec: object) => ({
  apiVersion: API_VERSION,
  kind,
  metadata: clusterRef,
  spec,
});
// Low thresholds and slow moves, so that two cores are enough and the moves can be seen.
const balancer = {
  minRequestsPerSecond: 100,
  sustainSeconds: 20,
  cooldownSeconds: 0,
  readers: { max: 0 },
};
const manifest = [
  resource('DirPathCluster', {
    copies: 2,
    slots: { mds: 128, osd: 32 },
    moveBytesPerSecond: 300_000,
    balancer,
  }),
  resource('MdsPool', { clusterRef, replicas: 3 }),
  resource('OsdPool', { clusterRef, replicas: 2 }),
];
const directories = ['builds/job', 'datasets/part', 'home/user', 'logs/app'].flatMap((stem) =>
  Array.from({ length: 50 }, (_, number) => `/${stem}-${number}`),
);
const names = Array.from({ length: 24 }, (_, number) => `file-${number}`);

const local = await LocalCluster.start(JSON.stringify(manifest));
const [cluster, browser] = await Promise.all([openCluster(local.connectionFile), launchBrowser()]);
const loads: Load[] = [];
try {
  const client = new DirPathClient(cluster, processUser(), 'none');
  const crowded: string[] = [];
  for (const directory of directories) {
    await client.mkdir(directory, { recursive: true });
    const { locations } = await whereIs(cluster, processUser(), directory);
    if (locations.find(({ part }) => part === 'entries')?.primary === 'demo-mds-1')
      crowded.push(directory);
  }
  const files = directories.flatMap((directory) => names.map((name) => `${directory}/${name}`));
  await forEachParallel(files, 8, (file) => client.writeFile(file, Buffer.alloc(16_000, 1)));
  await forEachParallel(directories, 4, (directory) =>
    client.writeFile(`${directory}/blob`, Buffer.alloc(300_000, 1)),
  );
  const stat = (among: string[]) => () => client.stat(`${anyOf(among)}/${anyOf(names)}`);
  const large = () =>
    client.writeFile(
      `${anyOf(directories.slice(0, 3))}/${anyOf(names)}.tar`,
      Buffer.alloc(40_000, 1),
    );
  loads.push(new Load(16, stat(directories), 250), new Load(4, large, 10));
  await delay(30_000);
  loads.push(
    new Load(16, stat(crowded), 200),
    new Load(8, stat(crowded.filter((_, at) => at % 11 === 0)), 160),
  );

  const page = await browser.newPage({ viewport: { width: 1360, height: 900 } });
  page.setDefaultTimeout(120_000);
  await page.goto((await local.run('page')).trim());
  await page.getByText('LoadBalanced').first().waitFor();
  await delay(25_000);
  await local.run('scale', 'mds', '4');
  await local.run('scale', 'osd', '3');
  await page
    .locator('#moves tr', { hasText: /^osd.*of about/ })
    .first()
    .waitFor();
  await delay(12_000);
  await page.screenshot({ path: OUTPUT, fullPage: true });
} finally {
  await Promise.allSettled([...loads.map((load) => load.stop()), browser.close()]);
  cluster.close();
  await local.remove();
}
