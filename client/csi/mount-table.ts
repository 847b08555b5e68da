import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { UNITS, type Usage } from './protocol.ts';

// A system call on a mount blocks while its cluster is unreachable. So each is made by a child
// process, and blocks none of the plugin's threads.

const FILE_SYSTEM = 'fuse.dirpath';
export const MEMORY = 'tmpfs';
const TIMEOUT_MS = 20_000;
/** Otherwise these programs look into the mount, which fails if it is dead. */
const WITHOUT_ACCESS = ['--no-canonicalize', '--internal-only', '--no-mtab'];

function run(program: string, args: string[]): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { env: { PATH: process.env.PATH, LC_ALL: 'C' } };
    const child = execFile(program, args, options, (error, stdout, stderr) => {
      clearTimeout(timer);
      if (!error) return resolve(stdout);
      const isDead = /not connected|connection abort/.test(stderr);
      reject(new DirPathError(isDead ? 'ECONNRESET' : 'EIO', stderr.trim() || error.message));
    });
    // Not even a killed process ends before the mount has answered it.
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      reject(
        new DirPathError(
          'ETIMEDOUT',
          `${program} got no answer from the mount; check the DirPathCluster`,
        ),
      );
    }, TIMEOUT_MS);
  });
}

interface Entry {
  point: string;
  /** The same for a mount and for every bind of it, or of a part of it. */
  device: string;
}

const readMountInfo = (): Promise<string> => readFile('/proc/self/mountinfo', 'utf8');

/**
 * Our mounts, given the text of `/proc/self/mountinfo`. A path appears once for each mount on it.
 */
function entriesIn(mountInfo: string, type = FILE_SYSTEM): Entry[] {
  return mountInfo
    .split('\n')
    .map((line) => line.split(' '))
    .filter((fields) => fields[fields.indexOf('-', 6) + 1] === type)
    .map((fields) => ({
      point: String(fields[4]).replace(/\\([0-7]{3})/g, (_, octal) =>
        String.fromCharCode(Number.parseInt(octal, 8)),
      ),
      device: String(fields[2]),
    }));
}

export async function mountPoints(): Promise<string[]> {
  return entriesIn(await readMountInfo()).map(({ point }) => point);
}

/** The other places that show one of the mounts on this path, or a part of it. */
export async function aliasesOf(path: string): Promise<Set<string>> {
  const entries = entriesIn(await readMountInfo());
  const devices = entries.filter(({ point }) => point === path).map(({ device }) => device);
  const aliases = entries.filter(({ point, device }) => point !== path && devices.includes(device));
  return new Set(aliases.map(({ point }) => point));
}

/**
 * How many of our mounts lie on top of each other there, given the text of `/proc/self/mountinfo`.
 */
export function countMounts(mountInfo: string, path: string, type?: string): number {
  return entriesIn(mountInfo, type).filter(({ point }) => point === path).length;
}

export async function mountsAt(path: string, type?: string): Promise<number> {
  return countMounts(await readMountInfo(), path, type);
}

export async function bind(source: string, target: string): Promise<void> {
  await run('mount', [...WITHOUT_ACCESS, '--bind', source, target]);
}

export async function mountMemory(path: string): Promise<void> {
  await run('mount', [
    ...WITHOUT_ACCESS,
    '-t',
    MEMORY,
    '-o',
    'size=1m,mode=0700,nosuid,nodev,noexec',
    'dirpath-key',
    path,
  ]);
}

/**
 * Lazily, so that it cannot hang: a mount's process ends once the kernel has handed it the last
 * write.
 */
export async function unmountAll(path: string, type?: string): Promise<void> {
  for (let left = await mountsAt(path, type); left > 0; left--)
    await run('umount', [...WITHOUT_ACCESS, '--lazy', path]);
}

/**
 * Fails every request to the topmost mount on `path`, now and for good, wherever it is bound. Only
 * a forced unmount does that, so a bind on `spare` is unmounted, and `path` stays covered.
 */
export async function abort(path: string, spare: string): Promise<void> {
  await bind(path, spare);
  await run('umount', [...WITHOUT_ACCESS, '--force', '--lazy', spare]);
}

export async function usageAt(path: string): Promise<Usage[]> {
  const figures = (await run('stat', ['-f', '-c', '%S %b %f %a %c %d', path]))
    .split(' ')
    .map(Number);
  const [blockBytes = 0, blocks = 0, free = 0, available = 0, files = 0, freeFiles = 0] = figures;
  return [
    {
      unit: UNITS.bytes,
      total: blocks * blockBytes,
      used: (blocks - free) * blockBytes,
      available: available * blockBytes,
    },
    { unit: UNITS.inodes, total: files, used: files - freeFiles, available: freeFiles },
  ];
}

/**
 * Whether the process of the topmost mount has ended. One that only waits for its cluster has not.
 */
export function isDead(path: string): Promise<boolean> {
  return usageAt(path).then(
    () => false,
    (error) => hasCode(error, 'ECONNRESET'),
  );
}
