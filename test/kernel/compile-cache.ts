// Under emulation, a server without Node's compile cache spends most of a minute on stripping types.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

const ENTRY_POINTS = [
  'cli/program.ts',
  'client/mount/mount.ts',
  'node/server/process.ts',
  'operator/runtime/local/commands.ts',
  'operator/runtime/local/operator.ts',
  'test/failure/rig.ts',
];
const PRINT_DIRECTORY = `console.log(require('node:module').getCompileCacheDir())`;

/**
 * Fills the checkout's cache here, and returns a command that lends it to the guest and then runs
 * its arguments. Node names the cache's directory after the processor, but what it keeps there
 * suits any.
 */
export function withCompileCache(checkout: string): string[] {
  const cache = join(checkout, 'node_modules/.cache/compile');
  const imports = ENTRY_POINTS.map((file) => `import('./${file}').catch(() => {});`).join('');
  const filled = execFileSync(process.execPath, ['-e', imports + PRINT_DIRECTORY], {
    cwd: checkout,
    env: { ...process.env, NODE_COMPILE_CACHE: cache },
    encoding: 'utf8',
  }).trim();
  const script = `
    own=$(NODE_COMPILE_CACHE=$1 node -e "$3")
    [ "$own" = "$2" ] || mount --bind "$2" "$own"
    shift 3
    exec "$@"`;
  return ['sh', '-ec', script, 'sh', cache, filled, PRINT_DIRECTORY];
}
