import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

interface Lockfile {
  packages: Record<string, { dev?: boolean }>;
}

/** The installed top-level packages that `npm ci --omit=dev` would keep, relative to `root`. */
export async function productionPackages(root: string): Promise<string[]> {
  const lockfile: Lockfile = JSON.parse(await readFile(join(root, 'package-lock.json'), 'utf8'));
  return Object.entries(lockfile.packages)
    .filter(
      ([path, { dev }]) =>
        !dev && path.lastIndexOf('node_modules/') === 0 && existsSync(join(root, path)),
    )
    .map(([path]) => path);
}

/**
 * The native addons in those packages. Builds for musl ship beside those for glibc, and are never
 * loaded.
 */
export async function nativeAddons(root: string, packages: string[]): Promise<string[]> {
  const addons: string[] = [];
  for (const path of packages) {
    const files = await readdir(join(root, path), { recursive: true });
    const loadable = files.filter((file) => file.endsWith('.node') && !file.includes('musl'));
    addons.push(...loadable.map((file) => join(root, path, file)));
  }
  return addons;
}
