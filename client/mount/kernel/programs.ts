import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { DirPathError } from '../../../core/errors.ts';

const MAX_COMPLAINT_CHARACTERS = 1000;

/**
 * Runs one of the system's programs, with `fd` as its descriptor 3. Fails with `ENOENT` only if it
 * is missing.
 */
export async function runProgram(program: string, args: string[], fd?: number): Promise<void> {
  const child = spawn(program, args, {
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
