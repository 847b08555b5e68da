import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { Release } from './build.ts';

/** Runs a release's command on the local cluster in `directory`, and gives its output. */
export async function runReleased(
  release: Release,
  directory: string,
  ...args: string[]
): Promise<string> {
  const env = { ...process.env, DIRPATH_DIR: directory, DIRPATH_CONNECT: '' };
  const running = promisify(execFile)(process.execPath, [release.command, ...args], { env });
  return (await running).stdout;
}
