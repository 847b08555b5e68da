// Counts an OSD's files under many small ones, and times how its space comes back when nine in ten
// are deleted. The argument is their number. The default takes 22 GiB of disk.
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { MiB } from '../core/limits.ts';
import { metricTotal } from '../test/server/scrape.ts';
import { footprintOf, SmallFiles } from '../test/server/small-files.ts';
import { LocalCluster } from '../test/support/local-cluster.ts';

const MAX_BYTES_PER_LIVE_BYTE = 1.5;
const LIMIT_SECONDS = 600;

const count = Number(process.argv[2] ?? 100_000);
if (!Number.isInteger(count) || count < 1) throw new Error('expected a number of files');
const inMiB = (bytes: number): string => `${Math.round(bytes / MiB)} MiB`;

const cluster = await LocalCluster.start();
try {
  const osds = (await cluster.status()).members.filter(({ role }) => role === 'osd');
  const fullest = async () => {
    const footprints = await Promise.all(
      osds.map(({ name }) => footprintOf(join(cluster.directory, 'servers', name))),
    );
    return footprints.reduce((one, other) => (one.bytes > other.bytes ? one : other));
  };
  const files = new SmallFiles(await cluster.connect(), count);

  console.error(`Writing ${count} files...`);
  await files.write();
  const full = await fullest();
  console.log(`${count} files make ${full.files} files of ${inMiB(full.bytes)} on an OSD`);

  await files.deleteMost();
  const deletedAt = performance.now();
  const seconds = (): number => Math.round((performance.now() - deletedAt) / 1000);
  while ((await fullest()).bytes > MAX_BYTES_PER_LIVE_BYTE * files.keptBytes) {
    if (seconds() > LIMIT_SECONDS) throw new Error('the space has not come back');
    await delay(1000);
  }
  const left = await fullest();
  console.log(
    `${seconds()} s after the last deletion it has ${inMiB(left.bytes)}, for ${inMiB(files.keptBytes)} of files`,
  );
  const copied = (await metricTotal(osds, 'dirpath_compacted_bytes_total')) / osds.length;
  console.log(`its compaction has copied ${inMiB(copied)}`);
  await files.checkKept();
} finally {
  await cluster.remove();
}
