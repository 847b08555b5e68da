import { homedir } from 'node:os';
import { join } from 'node:path';
import { run } from './command.ts';

export const CHECKOUT = join(import.meta.dirname, '../../..');
export const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'dirpath');

/** Node 24, which runs the harness's own processes from their sources whatever runs the tests. */
export const NODE = join(CHECKOUT, 'node_modules/.bin/node');

/** For what is built once and cached. It may run at idle priority on a busy machine. */
export const BUILD_TIMEOUT_MS = 3_600_000;

/** Returns the path of a program that go.mod pins, built if it is not cached. */
export async function goProgram(name: 'etcd' | 'helm' | 'kind'): Promise<string> {
  const directory = await run([join(import.meta.dirname, 'build-programs.sh'), name], {
    timeoutMs: BUILD_TIMEOUT_MS,
  });
  return join(directory.trim(), name);
}
