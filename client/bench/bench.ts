import { randomBytes } from 'node:crypto';
import { createHistogram } from 'node:perf_hooks';
import { forEachParallel } from '../../core/concurrency.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { DirPathClient, type User } from '../library/client.ts';
import { type Load, layoutOf, OPERATIONS } from './loads.ts';
import { type Phase, phasesOf } from './phases.ts';

export interface BenchOptions {
  /**
   * An existing directory of the cluster. The benchmark works in a new one below it, and removes
   * that.
   */
  path: string;
  operations: string[];
  loads: Load[];
  files: number;
  concurrency: number;
  batch: number;
  largeBytes: number;
  signal?: AbortSignal;
  progress?(step: string): void;
}

export interface BenchResult {
  operation: string;
  load: Load;
  operations: number;
  seconds: number;
  perSecond: number;
  bytesPerSecond: number | null;
  /** Of one call, which can stand for a batch of files, or for a directory's whole listing. */
  p50Ms: number;
  p99Ms: number;
}

export interface BenchReport {
  format: 1;
  metadataServers: number;
  copies: number;
  files: number;
  concurrency: number;
  batch: number;
  results: BenchResult[];
}

const rounded = (value: number): number => Number(value.toPrecision(4));

async function measure(
  phase: Phase,
  { concurrency, signal }: BenchOptions,
): Promise<Omit<BenchResult, 'operation' | 'load'>> {
  const microseconds = createHistogram();
  const startedAt = performance.now();
  let next = 0;
  let operations = 0;
  await forEachParallel(Array(concurrency).keys(), concurrency, async () => {
    try {
      while (next < phase.calls) {
        signal?.throwIfAborted();
        const calledAt = performance.now();
        const done = await phase.call(next++);
        operations += done;
        microseconds.record(Math.max(1, Math.round((performance.now() - calledAt) * 1000)));
      }
    } finally {
      next = phase.calls;
    }
  });
  const seconds = (performance.now() - startedAt) / 1000;
  return {
    operations,
    seconds: rounded(seconds),
    perSecond: rounded(operations / seconds),
    bytesPerSecond: phase.bytesPerOperation
      ? Math.round((operations * phase.bytesPerOperation) / seconds)
      : null,
    p50Ms: rounded(microseconds.percentile(50) / 1000),
    p99Ms: rounded(microseconds.percentile(99) / 1000),
  };
}

async function runLoad(
  client: DirPathClient,
  root: string,
  load: Load,
  options: BenchOptions,
): Promise<BenchResult[]> {
  const layout = layoutOf(load, options.files);
  await client.mkdir(root);
  await forEachParallel(Array(layout.directories).keys(), 64, (number) =>
    client.mkdir(`${root}/${number}`),
  );
  const phases = phasesOf({ ...options, client, root, layout });
  const needed = new Set(options.operations);
  for (const operation of OPERATIONS.toReversed())
    if (needed.has(operation)) needed.add(phases[operation]?.after ?? '');
  const results: BenchResult[] = [];
  for (const operation of OPERATIONS.filter((name) => needed.has(name))) {
    options.progress?.(`${operation}, ${load}`);
    const figures = await measure(phases[operation] as Phase, options);
    if (options.operations.includes(operation)) results.push({ operation, load, ...figures });
  }
  return results;
}

/**
 * Only paths are cached, so each operation reaches a server. Each change is durable before it
 * counts.
 */
export async function bench(
  cluster: Cluster,
  user: User,
  options: BenchOptions,
): Promise<BenchReport> {
  const client = new DirPathClient(cluster, user, 'none');
  const root = `${options.path.replace(/\/+$/, '')}/dirpath-bench-${randomBytes(4).toString('hex')}`;
  const results: BenchResult[] = [];
  await client.mkdir(root);
  try {
    for (const load of options.loads)
      results.push(...(await runLoad(client, `${root}/${load}`, load, options)));
  } finally {
    options.progress?.(`removing ${root}`);
    await client.rm(root, { recursive: true });
  }
  const { members, copies } = cluster.table('mds');
  const { files, concurrency, batch } = options;
  const metadataServers = members.filter(({ state }) => state === 'active').length;
  return { format: 1, metadataServers, copies, files, concurrency, batch, results };
}
