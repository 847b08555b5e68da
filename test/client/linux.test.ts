import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { Walker } from '../../client/files/walker.ts';
import { type DirPathClient, DirPathError } from '../../client/index.ts';
import { openCluster } from '../../client/library/connect.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import {
  CIRCUMSTANCES,
  Comparison,
  rareKinds,
  type Subject,
  seeds,
  type Taken,
} from './linux/comparison.ts';
import { DIFFERENCES } from './linux/differences.ts';
import { operations } from './linux/operations.ts';
import { scan, staysInside } from './linux/scratch.ts';
import { LEFT_OUT, type Step, stepSource, USERS } from './linux/steps.ts';
import { System } from './linux/system.ts';

const SEEDS = seeds('1-4');
const STEPS = 600;
const STEPS_A_ROUND = 50;

let linux: System;
let cluster: LocalCluster;
let client: DirPathClient;
let other: Cluster;
let scratch: string;

beforeAll(async () => {
  scratch = realpathSync(mkdtempSync(join(tmpdir(), 'dirpath-linux-')));
  chmodSync(scratch, 0o755);
  linux = new System();
  cluster = await LocalCluster.start();
  client = await cluster.connect();
  other = await openCluster(cluster.connectionFile);
  // Both sides use the same paths, so that absolute symbolic links mean the same.
  await client.mkdir(scratch, { recursive: true });
  process.umask(0);
});

afterAll(async () => {
  await linux?.end();
  await other?.end();
  await cluster?.remove();
  execFileSync('chmod', ['-R', 'u+rwx', scratch]);
  rmSync(scratch, { recursive: true });
});

const library: Subject = ({ user, name, args }) =>
  operations[name](...args)
    .dirpath(client.asUser(user), new Walker(other, { groups: [], ...user }))
    .then(
      (value) => ({ value: value ?? null }),
      (error) => (error instanceof DirPathError ? { code: error.code } : Promise.reject(error)),
    );

async function compareTrees(comparison: Comparison, root: string): Promise<void> {
  const { directory, file } = scan(root);
  for (const path of directory) await comparison.look('listAttributes', [path]);
  for (const path of file) await comparison.look('readFile', [path]);
  if (LEFT_OUT.acls) return;
  for (const path of [...directory, ...file]) await comparison.look('getAcl', ['access', path]);
  for (const path of directory) await comparison.look('getAcl', ['default', path]);
}

const allTaken: Taken[] = [];

test.each(SEEDS)(`seed %i gives what Linux gives, ${CIRCUMSTANCES}`, async (seed) => {
  const root = `${scratch}/${seed}`;
  mkdirSync(root, 0o777);
  await client.mkdir(root, { mode: 0o777 });
  const comparison = new Comparison(`seed ${seed}`, linux, root, library);
  const next = stepSource(seed, root, 'library');
  const taken: Taken[] = [];
  while (taken.length < STEPS) {
    taken.push(...(await comparison.wander(next, STEPS_A_ROUND, DIFFERENCES.library)));
    await compareTrees(comparison, root);
  }
  allTaken.push(...taken);
  const outcomes = taken.map(({ outcome }) => outcome.code ?? 'ok');
  expect(outcomes.filter((outcome) => outcome === 'ok').length).toBeGreaterThan(STEPS / 10);
  expect(new Set(outcomes).size).toBeGreaterThan(5);
});

test('every kind of step has often succeeded, and often failed', () => {
  expect(
    rareKinds(
      allTaken,
      LEFT_OUT.acls ? [] : ['setAcl access', 'setAcl default', 'getAcl', 'removeAcl'],
    ),
  ).toEqual([]);
});

test('a chain of 40 symbolic links resolves, and one of 41 does not', async () => {
  const comparison = new Comparison('the chain', linux, scratch, library);
  const run = async (name: Step['name'], ...args: unknown[]) =>
    (await comparison.take({ user: USERS[0], name, args })).code ?? 'ok';
  await run('mkdir', `${scratch}/link0`, 0o755);
  for (let n = 1; n <= 41; n++) await run('symlink', `link${n - 1}`, `${scratch}/link${n}`);
  expect(await run('stat', `${scratch}/link40`, true)).toBe('ok');
  expect(await run('stat', `${scratch}/link41`, true)).toBe('ELOOP');
  expect(await run('mkdir', `${scratch}/link40/inside`, 0o755)).toBe('ok');
  expect(await run('mkdir', `${scratch}/link41/inside`, 0o755)).toBe('ELOOP');
});

test('paths that would leave the scratch directory are recognised', () => {
  const root = `${scratch}/guard`;
  mkdirSync(`${root}/a`, { recursive: true });
  symlinkSync('..', `${root}/a/up`);
  symlinkSync(scratch, `${root}/out`);
  const paths = ['a/up', 'a/up/a/..', '..', 'a/up/..', 'out', 'missing/../..'];
  expect(paths.filter((path) => staysInside(root, `${root}/${path}`))).toEqual([
    'a/up',
    'a/up/a/..',
  ]);
});
