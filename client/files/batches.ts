import { forEachParallel } from '../../core/concurrency.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import * as operations from '../../core/protocol/batch-operations.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import { type Attributes, isDots, type Located } from '../../core/protocol/values.ts';
import { type Path, parsePath, toBuffer } from './paths.ts';
import type { Walker } from './walker.ts';

// `statMany`, `readFiles` and `writeFiles`. Paths are put in batches, and one call handles the
// simple cases of each. Whatever that call leaves out goes through the call for a single path, so
// errors are the same as without a batch.

export const PARALLEL_CALLS = 64;

export interface NewContents {
  path: Path;
  content: string | Uint8Array;
}

interface Item {
  position: number;
  name: Buffer;
}

/** The items of one directory. */
export interface Group {
  directory: Directory;
  items: Item[];
}

export interface Batch<T> {
  items: Item[];
  /** The results by the items' order. An undefined one is left to the single call. */
  send(): Promise<({ value: T } | undefined)[]>;
}

type SendToShard<T> = (directory: Located, items: Item[]) => ReturnType<Batch<T>['send']>;

export const keyOfSteps = (steps: Buffer[]): string =>
  steps.map((step) => step.toString('latin1')).join('/');

/**
 * Groups paths by the text of their parents' paths. Those that are malformed or end in no plain
 * name are left out.
 */
export function byParent(paths: (Path | undefined)[]): { steps: Buffer[]; items: Item[] }[] {
  const groups = new Map<string, { steps: Buffer[]; items: Item[] }>();
  for (const [position, path] of paths.entries()) {
    try {
      const { steps, mustBeDirectory } = parsePath(path as Path);
      const name = steps.pop();
      if (!name || mustBeDirectory || isDots(name)) continue;
      const parent = keyOfSteps(steps);
      const group = groups.get(parent) ?? { steps, items: [] };
      groups.set(parent, group);
      group.items.push({ position, name });
    } catch {}
  }
  return [...groups.values()];
}

function* batchesOf(walker: Walker, { directory, items }: Group, bytesOf: (item: Item) => number) {
  const open = new Map<number, { at: Located; items: Item[]; bytes: number }>();
  for (const item of items) {
    const at = walker.cluster.locate(directory, item.name);
    const batch = open.get(at.shard) ?? { at, items: [], bytes: 0 };
    open.set(at.shard, batch);
    batch.bytes += bytesOf(item);
    batch.items.push(item);
    const hasRoom =
      batch.items.length < operations.MAX_BATCH_NAMES &&
      batch.bytes + INLINE_BYTES <= operations.MAX_BATCH_BYTES;
    if (hasRoom) continue;
    open.delete(at.shard);
    yield batch;
  }
  yield* open.values();
}

function byShard<T>(
  walker: Walker,
  send: SendToShard<T>,
  bytesOf: (item: Item) => number = () => 0,
): (groups: Group[]) => Batch<T>[] {
  return (groups) =>
    groups
      .flatMap((group) => [...batchesOf(walker, group, bytesOf)])
      .map(({ at, items }) => ({ items, send: () => send(at, items) }));
}

export async function settle<T>(
  walker: Walker,
  paths: (Path | undefined)[],
  batchesFor: (groups: Group[]) => Batch<T>[],
  single: (position: number) => Promise<T>,
): Promise<PromiseSettledResult<T>[]> {
  const results: (PromiseSettledResult<T> | undefined)[] = Array(paths.length).fill(undefined);
  const groups: Group[] = [];
  await forEachParallel(byParent(paths), PARALLEL_CALLS, async ({ steps, items }) => {
    const directory = await walker
      .directory({ from: null, steps, mustBeDirectory: true })
      .catch(() => undefined);
    if (directory) groups.push({ directory, items });
  });
  await forEachParallel(batchesFor(groups), PARALLEL_CALLS, async ({ items, send }) => {
    const outcomes = await send().catch((reason) =>
      // It may have taken effect, so a second try could fail on its own result.
      reason?.code === 'ETIMEDOUT' ? items.map(() => ({ reason })) : [],
    );
    for (const [index, outcome] of outcomes.entries()) {
      const { position } = items[index] as Item;
      if (outcome)
        results[position] =
          'value' in outcome
            ? { status: 'fulfilled', value: outcome.value }
            : { status: 'rejected', reason: outcome.reason };
    }
  });
  const left = [...results.keys()].filter((position) => !results[position]);
  await forEachParallel(left, PARALLEL_CALLS, async (position) => {
    [results[position]] = await Promise.allSettled([single(position)]);
  });
  return results as PromiseSettledResult<T>[];
}

const namesOf = (items: Item[]): Buffer[] => items.map(({ name }) => name);

export function doneExcept(
  items: Item[],
  positions: number[],
): ({ value: undefined } | undefined)[] {
  const left = new Set(positions);
  return items.map((_, position) => (left.has(position) ? undefined : { value: undefined }));
}

export function statMany(
  walker: Walker,
  paths: Path[],
  followLink: boolean,
  single: (path: Path) => Promise<Attributes>,
) {
  const send: SendToShard<Attributes> = async (directory, items) =>
    (await walker.cluster.call(operations.statMany, { directory, names: namesOf(items) })).map(
      (packed) => {
        const value = packed && operations.unpackAttributes(packed);
        return !value || (value.type === 'symlink' && followLink) ? undefined : { value };
      },
    );
  return settle(walker, paths, byShard(walker, send), (position) =>
    single(paths[position] as Path),
  );
}

export function readMany(walker: Walker, paths: Path[], single: (path: Path) => Promise<Buffer>) {
  const send: SendToShard<Buffer> = async (directory, items) =>
    (await walker.cluster.call(operations.readMany, { directory, names: namesOf(items) })).map(
      (data) => (data ? { value: Buffer.from(data) } : undefined),
    );
  return settle(walker, paths, byShard(walker, send), (position) =>
    single(paths[position] as Path),
  );
}

export function writeMany(
  walker: Walker,
  files: NewContents[],
  mode: number,
  single: (file: NewContents) => Promise<void>,
) {
  const contents = files.map((file) =>
    typeof file?.content === 'string' || file?.content instanceof Uint8Array
      ? toBuffer(file.content)
      : undefined,
  );
  const paths = files.map((file, position) =>
    (contents[position]?.length ?? Infinity) <= INLINE_BYTES ? file.path : undefined,
  );
  const dataOf = ({ position }: Item): Buffer => contents[position] as Buffer;
  const send: SendToShard<void> = async (directory, items) => {
    const wanted = items.map((item) => ({ name: item.name, mode, data: dataOf(item) }));
    const taken = await walker.cluster.call(operations.createMany, { directory, files: wanted });
    return doneExcept(items, taken);
  };
  const batchesFor = byShard(walker, send, (item) => dataOf(item).length);
  return settle(walker, paths, batchesFor, (position) => single(files[position] as NewContents));
}
