import { execFile } from 'node:child_process';
import { copyFile, readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { withScratchDirectory, writeArchive } from './archive.ts';
import { nativeAddons, productionPackages } from './dependencies.ts';
import { stageSystem, USER } from './system.ts';

export interface ImageOptions {
  /** The default is `dirpath:<package version>`. */
  tag?: string;
  /** The default is `dirpath-image.tar` in the package. */
  output?: string;
  /** The package to build. The default is this one. */
  root?: string;
}

const TAG = /^[a-z0-9][a-z0-9._:/-]*:\w[\w.-]{0,127}$/;
/** From util-linux, for the CSI plugin. BusyBox's cannot leave a dead mount untouched, nor enter a cgroup namespace. */
const MOUNT_PROGRAMS = { mount: '/bin/mount', umount: '/bin/umount', nsenter: '/usr/bin/nsenter' };

/**
 * Builds from local files the image that the Dockerfile builds from a base image. Keep the two
 * alike.
 */
export async function buildImage(
  options: ImageOptions = {},
): Promise<{ tag: string; archivePath: string }> {
  if (process.platform !== 'linux')
    throw new Error('Only Linux can build the image from local files: use Docker.');
  const root = resolve(options.root ?? join(import.meta.dirname, '../..'));
  const { version } = JSON.parse(await readFile(join(root, 'package.json'), 'utf8'));
  const tag = options.tag ?? `dirpath:${version}`;
  if (!TAG.test(tag)) throw new Error(`The tag "${tag}" is not of the form name:version.`);
  const archivePath = resolve(options.output ?? join(root, 'dirpath-image.tar'));
  const node = join(root, 'node_modules/.bin/node');

  await withScratchDirectory(async (scratch) => {
    const app = join(scratch, 'app');
    await compile(root, node, join(app, 'dist'));
    await copyFile(join(root, 'package.json'), join(app, 'package.json'));
    const packages = await productionPackages(root);
    const system = await stageSystem(join(scratch, 'system'), {
      programs: { node, dirpath: join(import.meta.dirname, 'dirpath.sh'), ...MOUNT_PROGRAMS },
      linked: [node, ...Object.values(MOUNT_PROGRAMS), ...(await nativeAddons(root, packages))],
    });
    const layers = [
      system,
      { directory: root, paths: packages, destination: 'app' },
      { directory: scratch, paths: ['app'] },
    ];
    const config = {
      Entrypoint: ['node', '/app/dist/cli/main.js'],
      User: USER,
      Env: ['PATH=/usr/local/bin:/usr/bin:/bin', 'NODE_ENV=production'],
      WorkingDir: '/app',
    };
    await writeArchive({ tag, layers, config }, archivePath);
  });
  return { tag, archivePath };
}

// The checkout's own dist/ may be stale, or hold the output of deleted sources.
async function compile(root: string, node: string, outDir: string): Promise<void> {
  try {
    await promisify(execFile)(node, ['node_modules/.bin/tsc', '--outDir', outDir], { cwd: root });
  } catch (error) {
    const { stdout, message } = error as Error & { stdout?: string };
    throw new Error(`The package does not compile:\n${stdout || message}`);
  }
}
