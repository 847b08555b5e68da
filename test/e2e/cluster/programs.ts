import { join } from 'node:path';
import { run } from './command.ts';

/** Node 24, which runs the harness's own processes from their sources whatever runs the tests. */
export const NODE = join(import.meta.dirname, '../../../node_modules/.bin/node');

const BUILD_TIMEOUT_MS = 3_600_000;

/**
 * Returns the directory that holds the named programs (all of them by default), built if they are
 * not cached.
 */
export async function ensurePrograms(...names: string[]): Promise<string> {
  const output = await run([join(import.meta.dirname, 'build-programs.sh'), ...names], {
    timeoutMs: BUILD_TIMEOUT_MS,
  });
  return output.trim();
}
