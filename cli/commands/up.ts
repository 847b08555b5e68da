import { existsSync, realpathSync } from 'node:fs';
import type { Command } from 'commander';
import { deferred } from '../../core/concurrency.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import { tuneProcess } from '../../core/system/tuning.ts';
import type { Paths } from '../../operator/runtime/local/files.ts';
import type { Sizes } from '../../operator/runtime/local/sizes.ts';
import { print, withProgress } from '../common/output.ts';

export interface UpOptions extends Sizes {
  file?: string;
  detach?: boolean;
  quiet?: boolean;
}

/** As long as `wait` allows. A cluster that cannot serve is reported as soon as that is clear. */
const START_MS = 300_000;

function suggestions(command: Command, paths: Paths, last: string): string {
  const { dir } = command.optsWithGlobals<{ dir?: string }>();
  // Under `npm start` the command is not on the PATH of the user's shell.
  const program = process.env.npm_lifecycle_event ? 'npx dirpath' : 'dirpath';
  const quoted = /^[\w./-]+$/.test(paths.directory)
    ? paths.directory
    : `'${paths.directory.replaceAll("'", "'\\''")}'`;
  const prefix = dir === undefined ? program : `${program} --dir ${quoted}`;
  const first = existsSync('README.md') ? 'put README.md /README.md' : 'mkdir /hello';
  const lines = [first, 'ls -l /', 'scale mds 5', 'status', 'page'].map(
    (line) => `  ${prefix} ${line}\n`,
  );
  return `The cluster in ${paths.directory} is serving. Try:\n\n${lines.join('')}\n${last.replace('dirpath', prefix)}\n`;
}

async function awaitServing(paths: Paths, signal?: AbortSignal): Promise<void> {
  const { waitUntilServing } = await import('../../operator/runtime/local/waiting.ts');
  let line = 'starting';
  const show = (message: string): void => {
    line = message.slice(0, (process.stderr.columns || 80) - 1);
  };
  const cause = await withProgress(
    () => line,
    () => waitUntilServing(paths, { timeoutMs: START_MS, signal, show }),
  );
  if (cause) throw new DirPathError('EAGAIN', `the cluster runs but cannot serve: ${cause}`);
}

export async function up(directory: string, options: UpOptions, command: Command): Promise<void> {
  const { prepare, detach } = await import('../../operator/runtime/local/commands.ts');
  const entry = realpathSync(process.argv[1] as string);
  const paths = await prepare(directory, options.file, options);
  if (options.detach) {
    await detach(paths, entry);
    await awaitServing(paths);
    return options.quiet
      ? undefined
      : print(suggestions(command, paths, 'Stop it with `dirpath down`.'));
  }

  tuneProcess('metadata');
  const interrupted = deferred();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(signal, () => interrupted.resolve());
  const { startOperator } = await import('../../operator/runtime/local/operator.ts');
  const operator = await startOperator(paths, entry);
  const waiting = new AbortController();
  if (!options.quiet) {
    awaitServing(paths, waiting.signal)
      .then(() => print(suggestions(command, paths, 'Press Ctrl-C to stop it. The files stay.')))
      .catch((error) => waiting.signal.aborted || console.error(`dirpath: ${messageOf(error)}`));
  }
  await Promise.race([interrupted.promise, operator.orphaned]);
  waiting.abort();
  await operator.stop();
}
