import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { benchMount } from '../../client/bench/mount-bench.ts';
import { deferred } from '../../core/concurrency.ts';
import type { Figures } from './measure.ts';
import { run, type Site } from './site.ts';

const MODULES = fileURLToPath(new URL('../../node_modules', import.meta.url));
const FILES = 10_000;
/** A phase has hung if it takes longer, or if the machine stays all but idle between two checks. */
const PHASE_MS = 300_000;
const CHECK_MS = 20_000;
const IDLE_SHARE = 0.95;

const idleMs = (): number => cpus().reduce((sum, { times }) => sum + times.idle, 0) / cpus().length;

function watchForHang(hung: () => void): NodeJS.Timeout {
  const deadline = performance.now() + PHASE_MS;
  let idleBefore = idleMs();
  return setInterval(() => {
    if (idleMs() - idleBefore > IDLE_SHARE * CHECK_MS || performance.now() > deadline) hung();
    idleBefore = idleMs();
  }, CHECK_MS);
}

/** This project's own dependencies, without the few programs of over 4 MiB. */
export async function copyModules(to: string): Promise<void> {
  const script = `mkdir "$2"; cd "$1"; find . -name .cache -prune -o -size -4M -print0 |
    tar -c --null --no-recursion --hard-dereference -T - | tar -x -C "$2"`;
  await run('sh', '-ec', script, '-', MODULES, to);
}

/** Seconds by phase. One that hangs is left out, with those after it. */
export async function onTrees(
  { mounts }: Site,
  tree: string,
  workloads: string[],
): Promise<Figures> {
  const figures: Figures = {};
  const hung = deferred();
  const stop = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  const progress = (phase: string, seconds?: number): void => {
    clearInterval(timer);
    if (seconds === undefined) timer = watchForHang(() => hung.resolve());
    else figures[phase] = Number(seconds.toFixed(2));
  };
  const [mount, secondMount] = mounts;
  const { signal } = stop;
  const options = {
    mount,
    secondMount,
    tree,
    files: FILES,
    workloads,
    progress,
    signal,
    keepFiles: true,
  };
  // A program that hangs in the kernel ends only with the mount, so this does not wait for it.
  await Promise.race([benchMount(options), hung.promise]).finally(() => clearInterval(timer));
  stop.abort();
  return figures;
}
