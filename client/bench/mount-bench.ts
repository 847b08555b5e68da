import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { DirPathError, reasonOf } from '../../core/errors.ts';
import { makeSourceTree } from './sample-trees.ts';
import { type Bench, WORKLOADS } from './workloads.ts';

/** For each file of the source tree. */
const SAMPLES = 0.4;

export interface MountBenchOptions {
  /**
   * A directory of any file system. The benchmark works in a new one below it, and removes that.
   */
  mount: string;
  /**
   * The same directory through another mount. Without it, reads may come from the writer's cache.
   */
  secondMount?: string | undefined;
  /** A local directory. Without it, one with `files` files is made. */
  tree?: string | undefined;
  files: number;
  workloads: string[];
  signal?: AbortSignal;
  /** Called when a phase begins, and with its time when it ends. */
  progress?(phase: string, seconds?: number): void;
  /** For a file system that is thrown away afterwards. */
  keepFiles?: boolean;
}

export interface MountBenchReport {
  format: 1;
  /** Files, directories and links in the tree. */
  entries: number;
  phases: { phase: string; seconds: number }[];
  /** The programs that are not installed, and whose phases did not run. */
  missing: string[];
}

/** Paths reach the script as variables, and are never a part of its text. */
async function runScript(
  script: string,
  paths: Record<string, string>,
  signal: AbortSignal | undefined,
): Promise<string> {
  signal?.throwIfAborted();
  const env = { PATH: process.env.PATH, LC_ALL: 'C', GIT_CONFIG_NOSYSTEM: '1', ...paths };
  // In a group of its own, so that a whole pipeline can be stopped.
  const child = spawn('sh', ['-ec', script], {
    env,
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
  });
  const stop = (): void => {
    if (child.pid && child.exitCode === null) process.kill(-child.pid, 'SIGKILL');
  };
  signal?.addEventListener('abort', stop);
  const [[code], output, complaint] = await Promise.all([
    once(child, 'exit'),
    text(child.stdout),
    text(child.stderr),
  ]).finally(() => signal?.removeEventListener('abort', stop));
  signal?.throwIfAborted();
  if (code !== 0)
    throw new DirPathError('EIO', `\`${script}\` failed: ${complaint.trim().split('\n')[0]}`);
  return output;
}

async function directoryAt(path: string): Promise<string> {
  const found = await stat(path).catch((error) => {
    throw new DirPathError('ENOENT', `${path}: ${reasonOf(error)}`);
  });
  if (!found.isDirectory()) throw new DirPathError('ENOTDIR', `${path}: not a directory`);
  return resolve(path);
}

async function runWorkloads(
  options: MountBenchOptions,
  { writer, scratch }: Pick<Bench, 'writer' | 'scratch'>,
): Promise<MountBenchReport> {
  const { signal, progress, files } = options;
  const reader = await directoryAt(join(options.secondMount ?? options.mount, basename(writer)));
  const tree = options.tree === undefined ? join(scratch, 'tree') : await directoryAt(options.tree);
  if (options.tree === undefined) await makeSourceTree(tree, files);
  const paths = { WRITER: writer, READER: reader, SCRATCH: scratch, TREE: tree };
  const shell = (script: string): Promise<string> => runScript(script, paths, signal);
  const entries = Number(await shell('find "$TREE/" -mindepth 1 -printf x | wc -c'));
  const report: MountBenchReport = { format: 1, entries, phases: [], missing: [] };
  const bench: Bench = {
    writer,
    reader,
    scratch,
    samples: Math.ceil(SAMPLES * files),
    shell,
    async timed(phase, work) {
      progress?.(phase);
      const startedAt = performance.now();
      const result = await work();
      const seconds = (performance.now() - startedAt) / 1000;
      report.phases.push({ phase, seconds });
      progress?.(phase, seconds);
      return result;
    },
    check(holds, what) {
      if (!holds) throw new DirPathError('EIO', `after ${report.phases.at(-1)?.phase}, ${what}`);
    },
  };
  for (const [name, { program, run }] of Object.entries(WORKLOADS)) {
    if (!options.workloads.includes(name)) continue;
    if (program && !(await shell(`command -v ${program} || true`))) report.missing.push(program);
    else await run(bench);
  }
  return report;
}

/** Times everyday programs on any mounted file system. */
export async function benchMount(options: MountBenchOptions): Promise<MountBenchReport> {
  const writer = await mkdtemp(join(await directoryAt(options.mount), 'dirpath-bench-'));
  const scratch = await mkdtemp(join(tmpdir(), 'dirpath-bench-'));
  try {
    return await runWorkloads(options, { writer, scratch });
  } finally {
    await rm(scratch, { recursive: true, force: true });
    if (!options.keepFiles) await rm(writer, { recursive: true, force: true });
  }
}
