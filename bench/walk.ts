// What a walk costs a mount as the tree grows. docs/performance.md has the figures.
// Usage: npm run bench:walk [FILES...], the sizes of the trees.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connect } from '../client/library/connect.ts';
import { forEachParallel } from '../core/concurrency.ts';
import { run, Site, until } from './compare/site.ts';
import { dirpathIn, startServers } from './compare/systems.ts';

const PER_DIRECTORY = 100;
/** As docs/mount.md states it. */
const MAX_MIB = 768;
const CONTENT = Buffer.alloc(100, 'x');

const sizes = process.argv.length > 2 ? process.argv.slice(2).map(Number) : [100_000, 1_000_000];
if (!sizes.every((size) => size > 0 && size % PER_DIRECTORY === 0)) {
  console.error(`give multiples of ${PER_DIRECTORY}`);
  process.exit(2);
}

async function fill(site: Site, files: number): Promise<void> {
  const client = await connect(join(site.directory, 'cluster', 'connection.json'));
  try {
    await forEachParallel(Array(files / PER_DIRECTORY).keys(), 16, async (number) => {
      const directory = `/d${Math.floor(number / PER_DIRECTORY)}/d${number}`;
      await client.mkdir(directory, { recursive: true });
      const batch = Array.from({ length: PER_DIRECTORY }, (_, at) => ({
        path: `${directory}/sample-${at}.txt`,
        content: CONTENT,
      }));
      for (const result of await client.writeFiles(batch))
        if (result.status === 'rejected') throw result.reason;
    });
  } finally {
    await client.close();
  }
}

/** The script prints how many bytes it found. */
async function microsecondsPerFile(point: string, files: number, script: string): Promise<number> {
  const startedAt = performance.now();
  const bytes = Number(
    await run('bash', '-o', 'pipefail', '-ec', `cd "$1"; ${script}`, '-', point),
  );
  if (bytes !== files * CONTENT.length) throw new Error(`${script} found ${bytes} bytes`);
  return Math.round(((performance.now() - startedAt) * 1000) / files);
}

for (const files of sizes) {
  const site = await Site.create();
  try {
    await startServers(site);
    await fill(site, files);
    const [point] = site.mounts;
    const pid = await site.start('mount', [...dirpathIn(site), 'mount', point]);
    await until('it is mounted', () => run('mountpoint', '-q', point).then(() => true));
    const timed = (script: string): Promise<number> => microsecondsPerFile(point, files, script);
    const find = await timed(`find . -type f -printf '%s\\n' | awk '{ n += $1 } END { print n }'`);
    const read = await timed('find . -type f -print0 | xargs -0 cat | wc -c');
    const peakKiB = /^VmHWM:\s+(\d+)/m.exec(await readFile(`/proc/${pid}/status`, 'utf8'))?.[1];
    const peakMiB = Math.round(Number(peakKiB) / 1024);
    console.log({ files, microsecondsPerFile: { find, read }, peakMiB });
    if (peakMiB > MAX_MIB) throw new Error(`the mount took more than ${MAX_MIB} MiB`);
  } finally {
    await site.remove();
  }
}
