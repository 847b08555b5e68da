import { zipf } from '../../client/bench/zipf.ts';
import { Chance } from './seeded-random.ts';
import type { Step } from './step.ts';
import type { Entry, Tree } from './tree.ts';

/** Long enough for the operator's balancer to act several times. */
export const GENERATED_SECONDS = 60;
const HOT_SPOT = { part: 0.5, stayMs: 20_000 };
const STORM_PART = 0.8;
const RENAMED_PART = 0.01;

type Action = Omit<Step, 'atMs'>;
type Source = (atMs: number) => Action;

/**
 * What the workloads choose from. They remove only files that they made, so these lists stay good.
 */
class Stock {
  readonly chance: Chance;
  readonly files: readonly Entry[];
  readonly directories: Entry[];
  readonly #made: { directory: Entry; name: string }[] = [];
  #names = 0;

  constructor(tree: Tree, seed: number) {
    this.chance = new Chance(seed, 'workload');
    const files = tree.entries().filter((entry) => !entry.children);
    this.files = files.length > 0 ? files : tree.entries();
    this.directories = [tree.root, ...tree.directories()];
  }

  newName(directory: Entry): string {
    for (;;) {
      const name = `new-${this.#names++}`;
      if (!directory.children?.has(name)) return name;
    }
  }

  anyFile(): Entry {
    return this.chance.pick(this.files);
  }

  /** 80% stat, and 5% each of list, setattr, create and unlink. */
  mixedOn(file: Entry): Action {
    const draw = this.chance.below(20);
    if (draw === 0) return { operation: 'list', path: this.chance.pick(this.directories).path };
    if (draw === 1) return { operation: 'setattr', path: file.path };
    if (draw === 2) {
      const made = { directory: file.parent, name: this.newName(file.parent) };
      this.#made.push(made);
      return { operation: 'create', path: [...made.directory.path, made.name] };
    }
    const made = draw === 3 && this.#made.pop();
    return made
      ? { operation: 'unlink', path: [...made.directory.path, made.name] }
      : { operation: 'stat', path: file.path };
  }
}

function uniform(stock: Stock): Source {
  return () => stock.mixedOn(stock.anyFile());
}

function skewed(stock: Stock): Source {
  const ranked = stock.chance.shuffle([...stock.files]);
  const drawRank = zipf(ranked.length, () => stock.chance.fraction());
  return () => stock.mixedOn(ranked[drawRank()] as Entry);
}

function hotSpot(stock: Stock): Source {
  let spot = { untilMs: 0, files: stock.files };
  return (atMs) => {
    if (atMs >= spot.untilMs) {
      const { parent } = stock.anyFile();
      spot = {
        untilMs: spot.untilMs + HOT_SPOT.stayMs,
        files: stock.files.filter((file) => file.parent === parent),
      };
    }
    return stock.mixedOn(
      stock.chance.pick(stock.chance.fraction() < HOT_SPOT.part ? spot.files : stock.files),
    );
  };
}

function createStorm(stock: Stock): Source {
  const directory = stock.chance.pick(stock.directories);
  return () =>
    stock.chance.fraction() < STORM_PART
      ? { operation: 'create', path: [...directory.path, stock.newName(directory)] }
      : stock.mixedOn(stock.anyFile());
}

/**
 * Half of the renamed directories get another parent of the same depth, so the tree keeps its
 * shape.
 */
function renames(stock: Stock): Source {
  const { chance } = stock;
  const levels: Entry[][] = [];
  for (const directory of stock.directories) {
    const depth = directory.path.length;
    levels[depth] ??= [];
    levels[depth].push(directory);
  }
  const movable = stock.directories.slice(1);
  return () => {
    if (movable.length === 0 || chance.fraction() >= RENAMED_PART)
      return stock.mixedOn(stock.anyFile());
    const { path, parent: own } = chance.pick(movable);
    const parent = chance.fraction() < 0.5 ? own : chance.pick(levels[path.length - 1] as Entry[]);
    return { operation: 'rename', path, to: [...parent.path, stock.newName(parent)] };
  };
}

const WORKLOADS = {
  uniform,
  zipf: skewed,
  'hot-spot': hotSpot,
  'create-storm': createStorm,
  renames,
};
export type Workload = keyof typeof WORKLOADS;

/** Each step must be applied to the tree before the next is asked for. */
export function* generate(
  workload: Workload,
  tree: Tree,
  operations: number,
  seed: number,
): Generator<Step> {
  const next = WORKLOADS[workload](new Stock(tree, seed));
  for (let number = 0; number < operations; number++) {
    const atMs = (number * GENERATED_SECONDS * 1000) / operations;
    yield { atMs, ...next(atMs) };
  }
}
