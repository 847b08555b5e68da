import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp, mkdir, mkdtemp, readFile, rename, rm, symlink } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual, promisify } from 'node:util';
import { productionPackages } from '../../scripts/image/dependencies.ts';

/** The released commits, oldest first. */
export const RELEASES = ['69d5426'] as const;

/** A release as its image holds it: `package.json`, `dist/` and the production dependencies. */
export interface Release {
  commit: string;
  directory: string;
  /** The `dirpath` command, for Node to run. */
  command: string;
  /** The module that `import 'dirpath'` gives. */
  library: string;
}

const CHECKOUT = join(import.meta.dirname, '../..');
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'dirpath/releases');

/**
 * Builds a commit from git history, unless the cache has it. A build appears in the cache by one
 * rename, so callers that race may both build, but neither sees half a build.
 */
export async function buildRelease(commit: string): Promise<Release> {
  const directory = join(CACHE, commit);
  if (!existsSync(directory)) {
    await mkdir(CACHE, { recursive: true });
    const scratch = await mkdtemp(`${directory}.partial-`);
    try {
      await publish(await build(commit, scratch), directory);
    } finally {
      await rm(scratch, { recursive: true, force: true });
    }
  }
  const { bin, exports } = JSON.parse(await readFile(join(directory, 'package.json'), 'utf8'));
  return {
    commit,
    directory,
    command: join(directory, bin.dirpath),
    library: join(directory, exports['.'].default),
  };
}

async function build(commit: string, scratch: string): Promise<string> {
  const source = join(scratch, 'source');
  await exportCommit(commit, source);
  const modules = join(source, 'node_modules');
  if (isDeepStrictEqual(await lockedPackages(source), await lockedPackages(CHECKOUT))) {
    await symlink(join(CHECKOUT, 'node_modules'), modules);
  } else {
    await run(source, 'npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund');
  }

  const built = join(scratch, 'built');
  const compiler = join(modules, 'typescript/bin/tsc');
  await run(source, process.execPath, compiler, '--outDir', join(built, 'dist'));
  await cp(join(source, 'package.json'), join(built, 'package.json'));
  // These are copies, because the cache outlives the checkout and its next `npm ci`.
  for (const path of await productionPackages(source)) {
    await cp(join(source, path), join(built, path), { recursive: true, verbatimSymlinks: true });
  }
  return built;
}

/** Writes a commit's files into a directory, with the modes that a checkout gives them. */
export async function exportCommit(commit: string, target: string): Promise<void> {
  try {
    await run(CHECKOUT, 'git', 'cat-file', '-e', `${commit}^{commit}`);
  } catch (cause) {
    throw new Error(
      `The released commit ${commit} is not in this checkout's git history. In a shallow clone, ` +
        'run `git fetch --unshallow`. In GitHub Actions, check out with `fetch-depth: 0`.',
      { cause },
    );
  }
  const archive = join(target, 'commit.tar');
  await mkdir(target, { recursive: true });
  await run(CHECKOUT, 'git', 'archive', `--output=${archive}`, commit);
  await run(target, 'tar', '--no-same-owner', '--no-same-permissions', '-xf', archive);
  await rm(archive);
}

/** The entry with the empty path describes the project itself, and installs nothing. */
async function lockedPackages(root: string): Promise<object> {
  const { packages } = JSON.parse(await readFile(join(root, 'package-lock.json'), 'utf8'));
  return { ...packages, '': undefined };
}

async function publish(built: string, directory: string): Promise<void> {
  try {
    await rename(built, directory);
  } catch (error) {
    const anotherCallerWon = existsSync(directory);
    if (!anotherCallerWon) throw error;
  }
}

async function run(cwd: string, program: string, ...args: string[]): Promise<void> {
  try {
    await promisify(execFile)(program, args, { cwd });
  } catch (cause) {
    // The compiler prints its errors on standard output, which Node leaves out of the message.
    const { message, stdout } = cause as Error & { stdout?: string };
    throw new Error(`${message}${stdout ?? ''}`, { cause });
  }
}
