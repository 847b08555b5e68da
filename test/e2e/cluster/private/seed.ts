// A seed is the data of an engine and a registry that have built and pushed the image of each
// release and of HEAD. Every cluster starts from a copy of it, so its builds find their layers
// cached, while nothing that it does, nor the way it ends, can reach the next cluster.
import { copyFile, mkdir, readdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { exportCommit, RELEASES } from '../../../release/build.ts';
import { run } from '../command.ts';
import { buildAndPush, POD_IMAGE } from '../images.ts';
import { BUILD_TIMEOUT_MS, CHECKOUT, goProgram, NODE } from '../programs.ts';
import { binDirectory } from '../wrappers.ts';
import { cached } from './cache.ts';
import { REGISTRY, startDaemons } from './daemon.ts';

export const NODE_IMAGE = 'dirpath-node:local';

const HERE = import.meta.dirname;
const SLOW = { timeoutMs: BUILD_TIMEOUT_MS };

/** Builds what the cache lacks. `roots` is what build-roots.sh makes. */
export async function ensureSeed(): Promise<{ roots: string; seed: string }> {
  if (process.platform !== 'linux' || process.getuid?.() !== 0)
    throw new Error('The test cluster needs either a Docker engine, or root on Debian.');

  const buildRoots = join(HERE, 'build-roots.sh');
  const roots = await cached('roots', [await readFile(buildRoots, 'utf8')], (directory) =>
    run([buildRoots, directory], SLOW),
  );
  const etcd = await goProgram('etcd');
  const nodeFiles = (await readdir(join(HERE, 'node'))).sort().map((name) => join('node', name));
  const files = ['import-images.sh', ...nodeFiles].map((name) => join(HERE, name));
  files.push(join(CHECKOUT, 'package-lock.json'));
  const texts = await Promise.all(files.map((file) => readFile(file, 'utf8')));
  const inputs = [roots, etcd, POD_IMAGE, ...RELEASES, ...texts];
  const seed = await cached('seeds', inputs, async (directory, workspace) => {
    await startDaemons(workspace, roots, BUILD_TIMEOUT_MS);
    await fillEngine(workspace, roots, etcd);
    await copySeed(workspace, directory);
  });
  return { roots, seed };
}

export async function copySeed(from: string, to: string): Promise<void> {
  const copy = async (path: string, ...flags: string[]) => {
    await mkdir(dirname(join(to, path)), { recursive: true });
    await run(['cp', '--archive', ...flags, join(from, path), join(to, path)], SLOW);
  };
  await copy('docker/image');
  await copy('registry/docker/registry/v2/repositories');
  // The files of layers never change, so their copies can be links.
  await copy('docker/overlay2', '--link');
  await copy('registry/docker/registry/v2/blobs', '--link');
}

async function fillEngine(workspace: string, roots: string, etcd: string): Promise<void> {
  const sourceOf = (commit: string) => join(workspace, 'sources', commit);
  for (const commit of [...RELEASES, 'HEAD']) await exportCommit(commit, sourceOf(commit));
  const npmCache = join(workspace, 'npm-cache');
  await fillNpmCache(npmCache, [CHECKOUT, sourceOf('HEAD'), ...RELEASES.map(sourceOf)]);

  const env = {
    ...process.env,
    PATH: `${binDirectory(workspace)}:${process.env.PATH}`,
    ROOTS: roots,
    STAGE: join(workspace, 'stage'),
    ETCD: etcd,
    NODE,
    NPM_CACHE: npmCache,
    NODE_IMAGE,
    POD_IMAGE,
  };
  await run([join(HERE, 'import-images.sh')], { ...SLOW, env });

  const build = (commit: string) =>
    buildAndPush(workspace, sourceOf(commit), `${REGISTRY}/dirpath:seed-${commit}`);
  for (const commit of RELEASES) await build(commit);
  // This one only saves time later. If HEAD does not compile, a test's own build says why.
  await build('HEAD').catch(() => {});
}

/** Downloads the packages that the projects' lock files name, by installing each set once. */
async function fillNpmCache(cache: string, projects: string[]): Promise<void> {
  const scratch = `${cache}-project`;
  await mkdir(scratch);
  const installed = new Set<string>();
  for (const project of projects) {
    const lock = await readFile(join(project, 'package-lock.json'), 'utf8');
    if (installed.has(lock)) continue;
    installed.add(lock);
    for (const file of ['package.json', 'package-lock.json'])
      await copyFile(join(project, file), join(scratch, file));
    const flags = ['--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
    await run(['npm', 'ci', `--prefix=${scratch}`, `--cache=${cache}`, ...flags], SLOW);
  }
}
