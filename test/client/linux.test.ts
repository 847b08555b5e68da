import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type DirPathClient, DirPathError } from '../../client/index.ts';
import { LocalCluster } from '../support/local-cluster.ts';
import { operations } from './linux/operations.ts';
import { asLinuxUser, scan, staysInside } from './linux/scratch.ts';
import { LEFT_OUT, type Step, stepSource, USERS } from './linux/steps.ts';

const [first, last = first] = (process.env.DIRPATH_SEEDS ?? '1-4').split('-').map(Number);
const SEEDS = Array.from({ length: last - first + 1 }, (_, index) => first + index);
const STEPS = 600;
const WHO =
  USERS.length > 1
    ? `as root and ${USERS.length - 1} other users`
    : 'as one user (run as root for several)';
const GAPS = Object.keys(LEFT_OUT).filter((gap) => LEFT_OUT[gap]);

let cluster: LocalCluster;
let client: DirPathClient;
let scratch: string;

beforeAll(async () => {
  scratch = realpathSync(mkdtempSync(join(tmpdir(), 'dirpath-linux-')));
  chmodSync(scratch, 0o755);
  cluster = await LocalCluster.start();
  client = await cluster.connect();
  // Both sides use the same paths, so that absolute symbolic links mean the same.
  await client.mkdir(scratch, { recursive: true });
  process.umask(0);
});

afterAll(async () => {
  await cluster?.remove();
  execFileSync('chmod', ['-R', 'u+rwx', scratch]);
  rmSync(scratch, { recursive: true });
});

/** Resolves with `ok` or the error code that both sides gave. */
async function compare({ user, name, args }: Step, history: Step[]): Promise<string> {
  const operation = operations[name](...args);
  let linux: { value?: unknown; code?: string };
  try {
    linux = { value: asLinuxUser(user, operation.linux) };
  } catch (error) {
    if (!error.syscall) throw error;
    linux = { code: error.code };
  }
  const dirpath = await operation.dirpath(client.asUser(user)).then(
    (value) => ({ value }),
    (error) => (error instanceof DirPathError ? { code: error.code } : Promise.reject(error)),
  );
  if (!isDeepStrictEqual(dirpath, linux)) {
    const lines = [...history.slice(-5), { user, name, args }].map(
      (step) => `uid ${step.user.uid}: ${step.name} ${JSON.stringify(step.args)}`,
    );
    expect(
      dirpath,
      `after ${history.length} steps, the last of\n${lines.join('\n').replaceAll(scratch, '')}\n`,
    ).toEqual(linux);
  }
  return linux.code ?? 'ok';
}

async function compareTrees(root: string, history: Step[]): Promise<void> {
  const { directory, file } = scan(root);
  for (const path of directory)
    await compare({ user: USERS[0], name: 'listAttributes', args: [path] }, history);
  for (const path of file)
    await compare({ user: USERS[0], name: 'readFile', args: [path] }, history);
}

test.each(SEEDS)(
  `seed %i gives what Linux gives, ${WHO}${GAPS.map((gap) => `, without ${gap}`).join('')}`,
  async (seed) => {
    const root = `${scratch}/${seed}`;
    mkdirSync(root, 0o777);
    await client.mkdir(root, { mode: 0o777 });
    const next = stepSource(seed, root);
    const history: Step[] = [];
    const outcomes: string[] = [];
    while (history.length < STEPS) {
      const step = next(scan(root));
      const paths = step.args
        .slice(step.name === 'symlink' ? 1 : 0)
        .filter((arg) => typeof arg === 'string');
      if (!paths.every((path) => staysInside(root, path))) continue;
      outcomes.push(await compare(step, history));
      if (history.push(step) % 50 === 0) await compareTrees(root, history);
      // Left locked, the root would make every later step fail alike.
      if (step.name === 'chmod')
        await compare({ user: USERS[0], name: 'chmod', args: [root, 0o777] }, history);
    }
    expect(outcomes.filter((outcome) => outcome === 'ok').length).toBeGreaterThan(STEPS / 10);
    expect(new Set(outcomes).size).toBeGreaterThan(5);
  },
);

test('a chain of 40 symbolic links resolves, and one of 41 does not', async () => {
  const run = (name: Step['name'], ...args: unknown[]) =>
    compare({ user: USERS[0], name, args }, []);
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
