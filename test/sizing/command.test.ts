import { execFileSync } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { forEachParallel } from '../../core/concurrency.ts';
import type { Plan } from '../../sizing/result.ts';
import { STRATEGY_NAMES } from '../../sizing/strategies/index.ts';
import { CLI, LocalCluster } from '../support/local-cluster.ts';
import { EVEN_PATHS, fileOf, numbered } from './stage.ts';

const QUICK = ['--operations', '300', '--slots', '32'];

let cluster: LocalCluster;
beforeAll(async () => {
  cluster = await LocalCluster.create();
});
afterAll(() => cluster.remove());

test('prints a table and writes a report, both marked as simulated, in which names stay text', async () => {
  const listing = fileOf(EVEN_PATHS.map((path) => `<script>\x1b[2J/${path}\n`).join(''));
  const report = join(cluster.scratch, 'report.html');
  const text = await cluster.run(
    'plan',
    listing,
    ...QUICK,
    '--servers',
    '1,4',
    '--server-rate',
    '9000',
    '--html',
    report,
  );
  expect(text).toMatch(
    /^Simulated: .*\nTree: 4,000 files and 210 directories below \/<script>\\x1b\[2J /,
  );
  for (const name of STRATEGY_NAMES)
    expect(text.match(new RegExp(`^${name} +1\\.`, 'gm'))?.length, name).toBeGreaterThan(0);
  expect(text).toMatch(/Recommended: \d+ MDS.*kind: MdsPool/s);
  const page = await readFile(report, 'utf8');
  expect(page).toContain('4 MDS, simulated');
  expect(page).toContain('&#60;script&#62;');
  expect(page.match(/<figure>/g)).toHaveLength(22);
  expect(page + text).not.toMatch(/NaN|Infinity|undefined/);
  expect(page).not.toMatch(/<script|<link|src=|https?:/);
});

test('reads a listing from a pipe', () => {
  const args = [CLI, 'plan', '-', ...QUICK, '--servers', '2', '--strategies', 'hba', '--json'];
  const plan: Plan = JSON.parse(
    String(execFileSync(process.execPath, args, { input: EVEN_PATHS.join('\0') })),
  );
  expect(plan).toMatchObject({
    format: 1,
    simulated: true,
    tree: { files: 4000, directories: 210 },
    recommendation: null,
  });
  expect(plan.results.map(({ strategy }) => strategy)).toEqual(['dirpath', 'hba']);
});

test.each([
  [[], /give either a directory/],
  [['.', '--strategies', 'nfs'], /no strategy "nfs"/],
  [['.', '--servers', '4,0'], /from 1 to 1024/],
  [['.', '--servers', '9', '--slots', '8'], /9 servers cannot share 8 slots/],
  [['.', '--copies', '9'], /--copies: /],
  [['.', '--manifest', 'out.yaml'], /--server-rate or --bench/],
  [['list.txt', '--html', './list.txt'], /would be overwritten/],
  [['/dev/null'], /has no entries/],
])('refuses %j in one line', async (args, message) => {
  const { code, stdout, stderr } = await cluster.attempt('plan', ...args);
  expect({ code, stdout, lines: stderr.trimEnd().split('\n').length }).toEqual({
    code: 1,
    stdout: '',
    lines: 1,
  });
  expect(stderr).toMatch(message);
});

test("its manifest starts a cluster, whose entries per MDS it then predicts from that cluster's tree", async () => {
  const paths = [
    ...numbered(900, (n) => `t${n % 3}/d${(n * n) % 59}/f${n}`),
    ...numbered(400, (n) => `big/f${n}`),
  ];
  const bench = {
    format: 1,
    metadataServers: 2,
    results: [{ operation: 'stat', load: 'uniform', perSecond: 2000 }],
  };
  const manifest = join(cluster.scratch, 'plan.yaml');
  const flags = [
    '--copies',
    '1',
    '--rate',
    '1',
    '--server-entries',
    '700',
    '--servers',
    '2,3,4',
    '--strategies',
    'dirpath',
  ];
  const sized: Plan = JSON.parse(
    await cluster.run(
      'plan',
      fileOf(paths.join('\n')),
      ...QUICK,
      ...flags,
      '--bench',
      fileOf(JSON.stringify(bench)),
      '--manifest',
      manifest,
      '--json',
    ),
  );
  const servers = sized.recommendation?.servers as number;
  expect(sized.recommendation).toMatchObject({
    limitedBy: 'entries',
    serverRate: expect.closeTo(1000),
  });
  // Small shards make the real cluster split a directory that the defaults would leave whole.
  const balancer = '{sustainSeconds: 1, minRequestsPerSecond: 1000000, shards: {maxEntries: 150}}';
  const text = await readFile(manifest, 'utf8');
  await writeFile(
    manifest,
    text
      .replace('  copies: 1\n', `$&  balancer: ${balancer}\n`)
      .replace('mds: 32', '$&\n    osd: 4'),
  );
  await cluster.run('up', '--detach', '-f', manifest);

  const client = await cluster.connect();
  for (const directory of new Set(paths.map((path) => path.replace(/\/[^/]+$/, ''))))
    await client.mkdir(directory, { recursive: true });
  await forEachParallel(paths, 64, (path) => client.writeFile(path, ''));
  await client.rename('/t0', '/t1/moved');
  const shards = async () =>
    JSON.parse(await cluster.run('where', '/big', '--json')).locations.length - 1;
  await expect.poll(shards, { interval: 500 }).toBe(4);

  const predicted = async (size: number) => {
    const plan: Plan = JSON.parse(
      await cluster.run(
        'plan',
        '--cluster',
        '--operations',
        '300',
        '--servers',
        `${size}`,
        '--strategies',
        'dirpath',
        '--json',
      ),
    );
    expect(plan.tree.files).toBe(paths.length);
    return {
      members: plan.members,
      entries: plan.results.find((result) => result.servers === size)?.entriesPerServer,
    };
  };
  const real = async () => {
    const members = (await cluster.status()).members.filter(({ role }) => role === 'mds');
    return {
      members: members.map(({ name }) => name),
      entries: members.map(({ entries }) => entries),
    };
  };
  const now = await predicted(servers);
  expect(now.members).toHaveLength(servers);
  await expect.poll(real, { interval: 500 }).toEqual(now);

  const grown = await predicted(servers + 1);
  await cluster.run('scale', 'mds', `${servers + 1}`);
  await cluster.run('wait');
  await expect.poll(async () => (await real()).entries, { interval: 500 }).toEqual(grown.entries);
});
