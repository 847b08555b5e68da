import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { LocalCluster } from '../support/local-cluster.ts';
import { metricTotal, requestsByOperation } from './scrape.ts';
import { footprintOf, SmallFiles } from './small-files.ts';

const FILES = 1000;

// `npm run bench:segments` does the same with 100,000.
test('small files share segments, whose space comes back when most are deleted', async () => {
  const cluster = await LocalCluster.start();
  onTestFinished(() => cluster.remove());
  const osds = (await cluster.status()).members.filter(({ role }) => role === 'osd');
  const footprints = (folder = '') =>
    Promise.all(
      osds.map(({ name }) => footprintOf(join(cluster.directory, 'servers', name, folder))),
    );
  const files = new SmallFiles(await cluster.connect(), FILES);

  await files.write();
  for (const footprint of await footprints()) {
    expect(footprint.files).toBeLessThanOrEqual(FILES / 50);
    expect(footprint.bytes).toBeGreaterThan(5 * files.keptBytes);
  }

  await files.deleteMost();
  await expect.poll(() => metricTotal(osds, 'dirpath_entries')).toBe((osds.length * FILES) / 10);
  // At this size the log's few megabytes would decide the outcome, so they are left out.
  const largest = async () => Math.max(...(await footprints('segments')).map(({ bytes }) => bytes));
  await expect.poll(largest).toBeLessThanOrEqual(1.5 * files.keptBytes);
  await files.checkKept();

  const calls = await requestsByOperation(osds);
  expect((calls.get('deleteChunk') ?? 0) + calls.get('deleteChunks')).toBeLessThan(FILES / 5);
  expect(await metricTotal(osds, 'dirpath_compacted_bytes_total')).toBeGreaterThan(0);
  expect(await metricTotal(osds, 'dirpath_checksum_errors_total')).toBe(0);
});
