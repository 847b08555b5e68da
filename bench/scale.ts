// How rates, memory, restart time and disk use change as a cluster fills. docs/performance.md has
// the figures. Usage: npm run bench:scale [SMALL LARGE], the two numbers of files to measure at.
import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { clusterStatus } from '../client/admin/status.ts';
import { DirPathClient } from '../client/library/client.ts';
import { openCluster, processUser } from '../client/library/connect.ts';
import { forEachParallel } from '../core/concurrency.ts';
import { perSecond } from './compare/measure.ts';
import { memoryOf, run, Site, until } from './compare/site.ts';
import { dirpathIn, startServers } from './compare/systems.ts';

const PER_DIRECTORY = 1000;
const BATCH = 250;
/** The rates are those of the last this many files before each size. */
const MEASURED = 200_000;

const sizes = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [500_000, 5_000_000];
if (
  !sizes.every((size, at) => size % PER_DIRECTORY === 0 && size >= (sizes[at - 1] ?? 0) + MEASURED)
) {
  console.error(
    `give multiples of ${PER_DIRECTORY}, each at least ${MEASURED} above the one before`,
  );
  process.exit(2);
}

const pathOf = (file: number): string => `/d${Math.floor(file / PER_DIRECTORY)}/sample-${file}.jpg`;
const batchAt = (first: number): string[] =>
  Array.from({ length: BATCH }, (_, at) => pathOf(first + at));

function check(results: PromiseSettledResult<unknown>[]): void {
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}

function fill(client: DirPathClient, from: number, to: number): Promise<void> {
  return forEachParallel(Array((to - from) / PER_DIRECTORY).keys(), 16, async (number) => {
    const first = from + number * PER_DIRECTORY;
    await client.mkdir(`/d${first / PER_DIRECTORY}`);
    for (let at = first; at < first + PER_DIRECTORY; at += BATCH)
      check(await client.writeFiles(batchAt(at).map((path) => ({ path, content: '' }))));
  });
}

/** From `kill -9` until the new process has recovered and listens. */
async function restartSeconds(directory: string): Promise<number> {
  const pidNow = async (): Promise<number> =>
    JSON.parse(await readFile(join(directory, 'endpoint.json'), 'utf8')).pid;
  const pid = await pidNow();
  const startedAt = performance.now();
  process.kill(pid, 'SIGKILL');
  await until('the MDS is back', async () => (await pidNow()) !== pid);
  return Math.round((performance.now() - startedAt) / 100) / 10;
}

const site = await Site.create();
try {
  await startServers(site);
  const home = join(site.directory, 'cluster');
  const cluster = await openCluster(join(home, 'connection.json'));
  const client = new DirPathClient(cluster, processUser(), 'none');
  site.cleanUps.unshift(() => client.close());
  for (const [at, files] of sizes.entries()) {
    await fill(client, sizes[at - 1] ?? 0, files - MEASURED);
    const creates = await perSecond(MEASURED, () => fill(client, files - MEASURED, files));
    const anyBatch = (): string[] => batchAt(Math.floor((Math.random() * files) / BATCH) * BATCH);
    const stats = await perSecond(MEASURED, () =>
      forEachParallel(Array(MEASURED / BATCH).keys(), 16, async () =>
        check(await client.statMany(anyBatch())),
      ),
    );
    const servers = (await clusterStatus(cluster)).members.filter(({ role }) => role === 'mds');
    const memories = await Promise.all(servers.map(({ pid }) => memoryOf([pid as number])));
    // Until the last flush is written.
    await delay(5000);
    const directories = servers.map(({ name }) => join(home, 'servers', name));
    const stored = await Promise.all(
      directories.flatMap((directory) =>
        ['rows.mdb', 'log.0', 'log.1'].map((name) => stat(join(directory, name))),
      ),
    );
    const bytes = stored.reduce((sum, { blocks }) => sum + blocks * 512, 0);
    console.log({
      files,
      creates,
      stats,
      anonymousMiB: Math.max(...memories.map(({ anonymous }) => anonymous)),
      bytesPerFileAndCopy: Math.round(bytes / files / cluster.table('mds').copies),
      restartSeconds: await restartSeconds(directories[0] as string),
    });
    await run(...dirpathIn(site), 'wait');
  }
} finally {
  await site.remove();
}
