// How long two mounts wait for each other when they change one directory at the same moment.
// docs/mount.md has the method and the figures.
import { mkdir, rename, stat, unlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { formatTable } from '../cli/common/output.ts';
import { hasCode } from '../core/errors.ts';
import { Site } from './compare/site.ts';
import { startDirPath } from './compare/systems.ts';

const ROUNDS = 100;
const SLOW_MS = 500;
const NAMES = ['first', 'second', 'shared'];

/** `own` is a name that the other mount leaves alone. */
const RACES: Record<string, (directory: string, own: string) => Promise<void>> = {
  'rename a file each': (directory, own) =>
    rename(join(directory, own), join(directory, `${own}.new`)),
  'rename over one name': (directory, own) =>
    rename(join(directory, own), join(directory, 'shared')),
  'rename one file': (directory, own) =>
    rename(join(directory, 'shared'), join(directory, `${own}.new`)),
  'remove one file': (directory) => unlink(join(directory, 'shared')),
};

/** Each race has a new directory, since a mount is wary of one in which it has met another. */
async function race({ mounts }: Site, name: string, round: number): Promise<number> {
  const directories = mounts.map((mount) => join(mount, `${name} ${round}`));
  const made = directories[round % 2] as string;
  await mkdir(made);
  for (const file of NAMES) await writeFile(join(made, file), file);
  for (const directory of directories) for (const file of NAMES) await stat(join(directory, file));
  const startedAt = performance.now();
  const results = await Promise.allSettled(
    directories.map((directory, side) => RACES[name]?.(directory, NAMES[side] as string)),
  );
  const tookMs = performance.now() - startedAt;
  const [failure, another] = results.filter((result) => result.status === 'rejected');
  if (failure && (another || !hasCode(failure.reason, 'ENOENT'))) throw failure.reason;
  return tookMs;
}

const site = await Site.create();
try {
  await startDirPath(site);
  const rows = [];
  for (const name of Object.keys(RACES)) {
    const times: number[] = [];
    for (let round = 0; round < ROUNDS; round++) times.push(await race(site, name, round));
    times.sort((a, b) => a - b);
    const shown = [times[ROUNDS / 2], times.at(-1)].map((ms) => Math.round(ms as number));
    rows.push([name, ...shown, times.filter((ms) => ms > SLOW_MS).length]);
  }
  console.log(formatTable([['BOTH', 'MEDIAN MS', 'LONGEST MS', `OVER ${SLOW_MS} MS`], ...rows]));
} finally {
  await site.remove();
}
