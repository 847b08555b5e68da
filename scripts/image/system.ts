import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, copyFile, mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { delimiter, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import type { Layer } from './archive.ts';

export const USER = '65532:65532';

export interface SystemFiles {
  /** The local files to put in /usr/local/bin, by the name they get there. */
  programs: Record<string, string>;
  /** Programs and native addons whose shared libraries the image needs. */
  linked: string[];
}

/**
 * Stands in for a base image: BusyBox, the given programs and their libraries, all taken from this
 * machine.
 */
export async function stageSystem(
  directory: string,
  { programs, linked }: SystemFiles,
): Promise<Layer> {
  const install = async (source: string, path: string) => {
    await mkdir(dirname(join(directory, path)), { recursive: true });
    await copyFile(source, join(directory, path));
    await chmod(join(directory, path), 0o755);
  };

  const busybox = findBusybox();
  await install(busybox, 'bin/busybox');
  const applets = await promisify(execFile)(busybox, ['--list']);
  for (const applet of applets.stdout.split('\n')) {
    if (applet !== '' && applet !== 'busybox')
      await symlink('busybox', join(directory, 'bin', applet));
  }
  for (const [name, source] of Object.entries(programs))
    await install(source, `usr/local/bin/${name}`);
  const libraries = await Promise.all([busybox, ...linked].map(librariesOf));
  for (const library of new Set(libraries.flat())) await install(library, library);

  for (const path of ['etc', 'tmp', 'usr/bin'])
    await mkdir(join(directory, path), { recursive: true });
  await chmod(join(directory, 'tmp'), 0o1777);
  await symlink('/bin/busybox', join(directory, 'usr/bin/env'));
  await writeFile(
    join(directory, 'etc/passwd'),
    `root:x:0:0::/:/bin/sh\ndirpath:x:${USER}::/tmp:/bin/sh\n`,
  );
  return { directory, paths: (await readdir(directory)).sort() };
}

function findBusybox(): string {
  const candidates = (process.env.PATH ?? '')
    .split(delimiter)
    .map((directory) => join(directory, 'busybox'));
  const found = candidates.find((path) => existsSync(path));
  if (found === undefined)
    throw new Error('The image takes its shell from BusyBox: install busybox-static.');
  return found;
}

async function librariesOf(file: string): Promise<string[]> {
  try {
    const { stdout } = await promisify(execFile)('ldd', [file], {
      env: { PATH: process.env.PATH },
    });
    return stdout.match(/\/\S+(?= \(0x)/g) ?? [];
  } catch (error) {
    if (String(error).includes('not a dynamic executable')) return [];
    throw error;
  }
}
