import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, join, relative } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { noise } from '../client/noise.ts';

// These tests install dependencies: from npm's cache, or else from the registry.
vi.setConfig({ testTimeout: 900_000 });

const ROOT = join(import.meta.dirname, '../..');
const NOT_SOURCE = ['node_modules', 'dist', '.git', '.dirpath'];

/** A user's shell: the machine's own Node, and nothing that `npm test` added but npm's settings. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) =>
        !/^(DIRPATH_|GIT_|NODE_ENV|NODE_COMPILE_CACHE|npm_(?!config_)|npm_config_local_prefix)/.test(
          name,
        ),
    ),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((folder) => !folder.endsWith('node_modules/.bin'))
    .join(delimiter),
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
};
const NODE = String(execFileSync('node', ['--version'], { env })).trim();

const PROGRAM = `
import { connect, DirPathError, type Attributes } from 'dirpath';
const client = await connect('.dirpath/connection.json');
const { size }: Attributes = await client.stat('/copy');
// @ts-expect-error: this compiles only if the types were not found.
const missing = await client.stat(1).catch((error) => error instanceof DirPathError && error.code);
console.log(size, missing);
await client.close();
`;

let scratch: string;
let clone: string;

function sh(cwd: string, script: string): Promise<string> {
  return new Promise((resolve, reject) => {
    execFile('sh', ['-ec', script], { cwd, env }, (error, stdout) =>
      error ? reject(new Error(error.message + stdout)) : resolve(stdout),
    );
  });
}

beforeAll(async () => {
  scratch = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
  clone = join(scratch, 'clone');
  await cp(ROOT, clone, {
    recursive: true,
    filter: (path) => !NOT_SOURCE.includes(relative(ROOT, path)),
  });
  await sh(
    clone,
    'git init -q; git add .; git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qnm test',
  );
});
afterAll(() => rm(scratch, { recursive: true, force: true }));

test(`in a fresh clone on Node ${NODE}, npm start serves, and what it suggests works`, async () => {
  const start = spawn('npm', ['start'], {
    cwd: clone,
    env,
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const closed = once(start, 'close');
  const pressControlC = async () => {
    if (start.exitCode === null && start.signalCode === null) process.kill(-start.pid, 'SIGINT');
    await closed;
  };
  onTestFinished(pressControlC);
  let printed = '';
  await new Promise<void>((resolve, reject) => {
    for (const stream of [start.stdout, start.stderr]) {
      stream.on('data', (text) => {
        printed += text;
        if (printed.includes('Ctrl-C')) resolve();
      });
    }
    closed.then(() => reject(new Error(printed)), reject);
  });
  const suggested = printed.match(/^ {2}npx dirpath .*$/gm);
  expect(await sh(clone, suggested.join('\n'))).toMatch(/README\.md\n.*MEMBER/s);
  await pressControlC();
  expect(await sh(clone, 'npx dirpath down; git status --porcelain')).toMatch(
    /^No cluster runs in \S+\n$/,
  );
});

test.each([
  [
    'npm pack',
    async () =>
      join(
        scratch,
        (await sh(clone, 'node scripts/setup.mjs; npm pack --silent --pack-destination ..'))
          .trim()
          .split('\n')
          .at(-1),
      ),
  ],
  ['a git URL', async () => `git+file://${clone}`],
])(
  `installed from %s on Node ${NODE}, the command and the typed library work`,
  async (name, source) => {
    const home = join(scratch, name);
    const data = noise(1, 5_000_000);
    await mkdir(home);
    await sh(home, `npm install --prefix . '${await source()}'`);
    onTestFinished(() => sh(home, 'node_modules/.bin/dirpath down'));
    await writeFile(join(home, 'original'), data);
    await sh(
      home,
      'PATH="$PWD/node_modules/.bin:$PATH"; dirpath up --detach; dirpath put original /copy; dirpath get /copy back',
    );
    expect((await readFile(join(home, 'back'))).equals(data)).toBe(true);

    await writeFile(join(home, 'program.mts'), PROGRAM);
    const flags = `--strict --module nodenext --target es2022 --types node --typeRoots '${ROOT}/node_modules/@types'`;
    expect(
      await sh(home, `'${ROOT}/node_modules/.bin/tsc' ${flags} program.mts; node program.mjs`),
    ).toBe('5000000 EINVAL\n');
  },
);
