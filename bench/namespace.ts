// Times the rename of a directory with 100,000 files below it against that of an empty one, and
// counts what moved.
import { cpus } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { forEachParallel } from '../core/concurrency.ts';
import { metricTotal } from '../test/server/scrape.ts';
import { LocalCluster } from '../test/support/local-cluster.ts';

const DIRECTORIES = 100;
const FILES = 100_000;
const RENAMES = 500;

const cluster = await LocalCluster.start();
try {
  const client = await cluster.connect();
  const { members } = await cluster.status();
  const mds = members.filter(({ role }) => role === 'mds');
  const directories = Array.from({ length: DIRECTORIES }, (_, n) => `d${n}`);
  await client.mkdir('/empty-0');
  for (const name of directories) await client.mkdir(`/full-0/${name}`, { recursive: true });
  console.error(`Creating ${FILES} files...`);
  await forEachParallel(Array(FILES).keys(), 256, (n) =>
    client.writeFile(`/full-0/d${n % DIRECTORIES}/f${n}`, ''),
  );

  /** An entry's slot follows from its directory's id, and its attributes' slot from its own. */
  const census = async (root: string) => {
    const files: string[] = [];
    for (const directory of directories) {
      const { id } = await client.stat(`${root}/${directory}`);
      for await (const { name, attributes } of client.list(`${root}/${directory}`, {
        attributes: true,
      }))
        files.push(`${id} ${name} ${attributes?.id} ${attributes?.ctimeNs}`);
    }
    const perServer = (metric: string) =>
      Promise.all(mds.map((member) => metricTotal([member], metric)));
    return {
      files,
      entries: await perServer('dirpath_entries'),
      moved: await perServer('dirpath_moved_bytes_total'),
    };
  };
  const requests = () => metricTotal(members, 'dirpath_requests_total');

  const before = await census('/full-0');
  const requestsBefore = await requests();
  const timesMs = { empty: [] as number[], full: [] as number[] };
  // In turns, so that both meet the same noise.
  for (let n = 0; n < RENAMES; n++) {
    for (const name of n % 2 ? (['empty', 'full'] as const) : (['full', 'empty'] as const)) {
      const startedAt = performance.now();
      await client.rename(`/${name}-${n}`, `/${name}-${n + 1}`);
      timesMs[name].push(performance.now() - startedAt);
    }
  }
  const requestsEach = ((await requests()) - requestsBefore) / (2 * RENAMES);
  const after = await census(`/full-${RENAMES}`);

  console.log(
    `${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.version}, ${RENAMES} renames each`,
  );
  for (const [name, times] of Object.entries(timesMs)) {
    const [median, p90] = [0.5, 0.9].map((share) =>
      times.toSorted((a, b) => a - b)[share * RENAMES]?.toFixed(2),
    );
    console.log(`${name}: median ${median} ms, 90th percentile ${p90} ms`);
  }
  const unchanged = after.files.filter((file, n) => file === before.files[n]).length;
  console.log(`requests per rename, on all servers: ${requestsEach.toFixed(1)}`);
  console.log(`files with the same directory id, id and ctime: ${unchanged} of ${FILES}`);
  console.log(
    `entries per MDS: ${before.entries.join(', ')} before; ${after.entries.join(', ')} after`,
  );
  if (unchanged !== FILES || !isDeepStrictEqual(before, after))
    throw new Error('entries have moved');
} finally {
  await cluster.remove();
}
