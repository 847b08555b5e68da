import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants, realpath } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { DirPathError } from '../../../core/errors.ts';

const MAX_COMPLAINT_CHARACTERS = 1000;
const PROGRAMS = ['mount', 'umount', 'fusermount3'] as const;
type Program = (typeof PROGRAMS)[number];

const located = new Map<Program, string>();

async function locate(program: Program, mountPoint: string): Promise<string | undefined> {
  for (const directory of (process.env.PATH ?? '/usr/bin:/bin').split(delimiter)) {
    try {
      const path = await realpath(join(directory, program));
      await access(path, constants.X_OK);
      if (!path.startsWith(`${mountPoint}/`)) return path;
    } catch {
      // As for a shell, the next directory may have it.
    }
  }
  return undefined;
}

/**
 * Call it before mounting. Starting a program blocks the event loop until the program is found, so a
 * search through a `PATH` that leads into the mount would wait for ever.
 */
export async function locatePrograms(mountPoint: string): Promise<void> {
  for (const program of PROGRAMS) {
    const path = await locate(program, mountPoint);
    if (path) located.set(program, path);
    else located.delete(program);
  }
}

/**
 * Runs one of the system's programs, with `fd` as its descriptor 3. Fails with `ENOENT` only if it
 * is missing.
 */
export async function runProgram(program: Program, args: string[], fd?: number): Promise<void> {
  const path = located.get(program);
  if (!path) throw new DirPathError('ENOENT', `the program ${program} is missing`);
  const child = spawn(path, args, {
    // BusyBox tells by this which program it is to be.
    argv0: program,
    stdio: ['ignore', 'ignore', 'pipe', fd ?? 'ignore'],
    env: { ...process.env, _FUSE_COMMFD: '3' },
  });
  let complaint = '';
  child.stderr?.on('data', (text) => {
    complaint = (complaint + text).slice(0, MAX_COMPLAINT_CHARACTERS);
  });
  const [code] = await once(child, 'close');
  if (code !== 0)
    throw new DirPathError('EPERM', complaint.trim().split('\n')[0] || `${program} failed`);
}
