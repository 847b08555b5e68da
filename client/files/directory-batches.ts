import { clusterLevelOf, FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode } from '../../core/errors.ts';
import * as operations from '../../core/protocol/batch-operations.ts';
import {
  type Batch,
  byParent,
  doneExcept,
  type Group,
  keyOfSteps,
  PARALLEL_CALLS,
  settle,
} from './batches.ts';
import { type Path, parsePath } from './paths.ts';
import type { Walker } from './walker.ts';

// Making many directories. Those of one depth share transactions, whatever their parents are.

type MakeMany = (paths: Path[]) => Promise<PromiseSettledResult<void>[]>;

const pathOf = (steps: Buffer[]): Buffer => Buffer.from(`/${keyOfSteps(steps)}`, 'latin1');

export const parentOf = (path: Path): Buffer => pathOf(parsePath(path).steps.slice(0, -1));

function* batchesOf({ cluster }: Walker, groups: Group[], mode: number): Generator<Batch<void>> {
  if (clusterLevelOf(cluster.tables.latest) < FEATURE_LEVELS.journal) return;
  const all = groups.flatMap(({ directory: { id, grant }, items }) =>
    items.map((item) => ({ ...item, directory: { id, grant } })),
  );
  for (let at = 0; at < all.length; at += operations.MAX_BATCH_NAMES) {
    const items = all.slice(at, at + operations.MAX_BATCH_NAMES);
    const names = items.map(({ directory, name }) => ({ directory, name }));
    yield {
      items,
      send: async () =>
        doneExcept(items, await cluster.call(operations.mkdirMany, { names, mode })),
    };
  }
}

/** The positions of the paths, by their depth. A malformed one has none. */
function byDepth(paths: Path[]): number[][] {
  const levels = new Map<number, number[]>();
  for (const [position, path] of paths.entries()) {
    let depth = 0;
    try {
      depth = parsePath(path).steps.length;
    } catch {}
    const level = levels.get(depth) ?? [];
    levels.set(depth, level);
    level.push(position);
  }
  return [...levels].sort(([a], [b]) => a - b).map(([, level]) => level);
}

export async function mkdirMany(
  walker: Walker,
  paths: Path[],
  mode: number,
  single: (path: Path) => Promise<void>,
): Promise<PromiseSettledResult<void>[]> {
  const results: PromiseSettledResult<void>[] = Array(paths.length);
  for (const positions of byDepth(paths)) {
    const level = positions.map((position) => paths[position] as Path);
    const settled = await settle(
      walker,
      level,
      (groups) => [...batchesOf(walker, groups, mode)],
      (index) => single(level[index] as Path),
    );
    for (const [index, result] of settled.entries()) results[positions[index] as number] = result;
  }
  return results;
}

/** Makes what it can of the directories above these paths, and reports no failure. */
export async function makeParents(walker: Walker, paths: Path[], make: MakeMany): Promise<void> {
  let parents = byParent(paths).map(({ steps }) => steps);
  const missing = new Map<string, Buffer>();
  // From the top, since all that is below a missing directory is missing too.
  for (let depth = 1; parents.length > 0; depth++) {
    parents = parents.filter((steps) => steps.length >= depth);
    const level = parents.map((steps) => steps.slice(0, depth));
    const distinct = new Map(level.map((steps) => [keyOfSteps(steps), steps]));
    await forEachParallel(distinct, PARALLEL_CALLS, async ([key, steps]) => {
      const isMissing =
        missing.has(keyOfSteps(steps.slice(0, -1))) ||
        (await walker.directory({ from: null, steps, mustBeDirectory: true }).then(
          () => false,
          (error) => hasCode(error, 'ENOENT'),
        ));
      if (isMissing) missing.set(key, pathOf(steps));
    });
  }
  await make([...missing.values()]);
}
