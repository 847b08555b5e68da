import { fileURLToPath } from 'node:url';
import { benchMount } from '../../client/bench/mount-bench.ts';
import { deferred } from '../../core/concurrency.ts';
import type { Figures } from './measure.ts';
import { run, type Site } from './site.ts';

const MODULES = fileURLToPath(new URL('../../node_modules', import.meta.url));
const FILES = 10_000;
/** A phase that takes longer has hung. */
const PHASE_MS = 300_000;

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
    clearTimeout(timer);
    if (seconds === undefined) timer = setTimeout(() => hung.resolve(), PHASE_MS);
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
  await Promise.race([benchMount(options), hung.promise]).finally(() => clearTimeout(timer));
  stop.abort();
  return figures;
}
