import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { findProgram } from '../mount/programs.ts';
import { LocalCluster } from '../support/local-cluster.ts';

// It needs no cluster, so a directory of the local disk stands for the mount.
let local: LocalCluster;
let mount: string;

beforeAll(async () => {
  local = await LocalCluster.create();
  mount = join(local.scratch, `a "mount" $(touch pwned) 'x'`);
  await mkdir(mount);
});
afterAll(() => local?.remove());

test('times every phase on a tree of its own, and leaves nothing behind', async () => {
  const report = JSON.parse(await local.run('bench', '--mount', mount, '--files', '30', '--json'));
  const hasRsync = findProgram('rsync') !== undefined;
  expect(report).toMatchObject({ format: 1, entries: 32, missing: hasRsync ? [] : ['rsync'] });
  expect(report.phases.map(({ phase }) => phase)).toEqual([
    ...['untar', 'find-cold', 'read-cold', 'read-again', 'rm-rf', 'git-clone', 'git-status'],
    ...['samples-copy', 'samples-epoch-1', 'samples-epoch-2', 'append'],
    ...(hasRsync ? ['rsync', 'rsync-unchanged'] : []),
  ]);
  expect(await readdir(mount)).toEqual([]);
});

test("takes the user's tree, whatever its names", async () => {
  const tree = join(local.scratch, '-tree');
  await mkdir(join(tree, 'a b'), { recursive: true });
  await writeFile(Buffer.from(`${tree}/a b/new\nline\xff`, 'latin1'), 'text');
  expect(await local.run('bench', '--mount', mount, '--tree', tree, '--workloads', 'tar')).toMatch(
    /^PHASE +SECONDS\nuntar .*\nThe tree has 2 entries\.\n$/s,
  );
});

test.for([
  [['--mount', '/nonexistent'], /nonexistent: no such file/],
  [['--tree', '.'], /need --mount/],
  [['--mount', '.', '--batch', '2'], /cannot be used with/],
] as const)('refuses %s', async ([flags, message]) => {
  const { code, stderr } = await local.attempt('bench', ...flags);
  expect([code > 0, stderr]).toEqual([true, expect.stringMatching(message)]);
});

test('refuses a second mount that shows another directory', async () => {
  const { stderr } = await local.attempt(
    'bench',
    '--mount',
    mount,
    '--second-mount',
    local.scratch,
  );
  expect(stderr).toMatch(/dirpath-bench-.*: no such file/);
  expect(await readdir(mount)).toEqual([]);
});
