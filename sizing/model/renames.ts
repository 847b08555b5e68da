import { sum } from '../../operator/plan/totals.ts';
import { Chance } from './seeded-random.ts';
import type { Strategy } from './strategy.ts';
import type { Entry, Tree } from './tree.ts';

const PERCENTS = [1, 2, 3, 4, 5];
/**
 * One draw says little, since a few directories hold most of a tree. So at least this many are
 * tried, or all.
 */
const MIN_TRIED = 2500;

export interface RenameCost {
  directoriesPercent: number;
  /** Of all entries, over the draws. */
  meanMovedPercent: number;
  medianMovedPercent: number;
}

/**
 * Liu and Zhou's experiment: how many entries move when 1% to 5% of the directories get new names.
 */
export class RenameExperiment {
  readonly #tree: Tree;
  readonly #directories: number;
  readonly #tried: Entry[];

  constructor(tree: Tree, seed: number) {
    const directories = new Chance(seed, 'renames').shuffle(tree.directories());
    this.#tree = tree;
    this.#directories = directories.length;
    this.#tried = directories.slice(0, Math.max(MIN_TRIED, this.#drawSize(Math.max(...PERCENTS))));
  }

  /**
   * The tree is left as it was. The strategies are not, so they serve for nothing else afterwards.
   */
  run(strategies: Strategy[]): RenameCost[][] {
    const moved = this.#tried.map((directory) => this.#movedBy(directory, strategies));
    return strategies.map((_, at) => this.#costsOf(moved.map((counts) => counts[at] as number)));
  }

  #costsOf(moved: number[]): RenameCost[] {
    return PERCENTS.map((directoriesPercent) => {
      const size = this.#drawSize(directoriesPercent);
      // A whole number of directories is seldom exactly that percentage.
      const scale = (directoriesPercent * this.#directories) / size / this.#tree.size;
      const draws = Array.from({ length: Math.floor(moved.length / size) }, (_, draw) =>
        sum(moved.slice(draw * size, (draw + 1) * size)),
      ).sort((left, right) => left - right);
      return {
        directoriesPercent,
        meanMovedPercent: (sum(moved) / moved.length) * size * scale || 0,
        medianMovedPercent: (draws[draws.length >> 1] ?? 0) * scale,
      };
    });
  }

  #drawSize(percent: number): number {
    return Math.max(1, Math.round((this.#directories * percent) / 100));
  }

  #movedBy(directory: Entry, strategies: Strategy[]): number[] {
    const below = directory.subtree().slice(1);
    const leave = (strategy: Strategy): number[] => {
      const servers = below.map((entry) => strategy.serverOf(entry));
      strategy.renaming?.(directory);
      return servers;
    };
    const arrive = (strategy: Strategy): void => strategy.renamed?.(directory, directory.parent);
    const before = strategies.map(leave);
    const after = this.#tree.asRenamed(directory, `${directory.name}~${directory.id}`, () => {
      strategies.forEach(arrive);
      return strategies.map(leave);
    });
    strategies.forEach(arrive);
    return after.map(
      (servers, at) => servers.filter((server, entry) => server !== before[at]?.[entry]).length,
    );
  }
}
