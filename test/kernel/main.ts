// `npm run test:kernel`: runs the mount's tests on one of Debian's kernels, under QEMU.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { messageOf } from '../../core/errors.ts';
import { withCompileCache } from './compile-cache.ts';
import { runInGuest } from './guest.ts';
import { fetchKernel } from './kernels.ts';

const USAGE = `Usage: npm run test:kernel -- [options] [files] [-- flags for vitest]

  --suite NAME      the suite of Debian to take the kernel from (default: bookworm, which has 6.1)
  --kernel VERSION  such as 6.19 or 6.1.0-50 (default: the suite's newest)
  --checkout PATH   the checkout to test, with its dependencies installed (default: this one)
  --slowdown N      run the guest's clock N times slower, for a guest too slow for real timeouts
  --exec            run the arguments as a command, instead of vitest`;

async function main(): Promise<number> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      suite: { type: 'string', default: 'bookworm' },
      kernel: { type: 'string' },
      checkout: { type: 'string', default: join(import.meta.dirname, '../..') },
      slowdown: { type: 'string', default: '1' },
      exec: { type: 'boolean' },
      help: { type: 'boolean' },
    },
  });
  if (values.help) {
    console.log(USAGE);
    return 0;
  }
  if (process.platform !== 'linux' || process.arch !== 'x64')
    throw new Error('this needs Debian on x86-64');
  const slowdown = Number(values.slowdown);
  if (!(slowdown >= 1 && slowdown <= 100)) throw new Error('--slowdown takes 1 to 100');
  if (values.exec && positionals.length === 0) throw new Error('--exec needs a command');
  const directory = resolve(values.checkout);
  const vitest = join(directory, 'node_modules/vitest/vitest.mjs');
  if (!existsSync(vitest)) throw new Error(`${directory} has no vitest; run \`npm ci\` there`);

  execFileSync('bash', [join(import.meta.dirname, 'install.sh')], { stdio: 'inherit' });
  const namesFiles = positionals[0]?.startsWith('-') === false;
  // One file at a time, since a starved server is failed over.
  const tests = [process.execPath, vitest, 'run', '--maxWorkers=1', '--reporter=verbose'];
  const passedOn = Object.entries(process.env).filter(([name]) =>
    /^DIRPATH_|^NO_COLOR$/.test(name),
  );
  const command = values.exec
    ? positionals
    : [...tests, ...(namesFiles ? [] : ['test/mount/']), ...positionals];
  return runInGuest({
    kernel: fetchKernel(values.suite, values.kernel),
    directory,
    command: [...withCompileCache(directory), ...command],
    env: {
      ...Object.fromEntries(passedOn),
      HOME: homedir(),
      PATH: `${dirname(process.execPath)}:/usr/sbin:/usr/bin:/sbin:/bin`,
    },
    slowdown,
  });
}

process.exitCode = await main().catch((error) => {
  console.error(`test:kernel: ${messageOf(error)}`);
  return 1;
});
