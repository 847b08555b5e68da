import { add } from '../../operator/plan/totals.ts';
import type { Calls } from '../model/calls.ts';
import { Column } from '../model/column.ts';
import { rankOf, runningTotals } from '../model/server-counts.ts';
import type { Setting, Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';

/** The weight of the old cut. */
const SMOOTHING = 0.5;
const CUT_BYTES = 8;

/**
 * What a child adds to its parent's angle. `sector` is the angle of one child of the root, whose
 * depth is 1.
 */
export function turnOf(sector: number, depth: number, index: number, siblings: number): number {
  if (depth === 1) return index * sector;
  return siblings === 1 ? 0 : ((index / (siblings - 1)) * sector) / 2 ** (depth - 1);
}

/** AngleCut (Gao et al.): the tree is projected on a ring, which is cut into arcs of equal load. */
export class AngleCut implements Strategy {
  readonly ancestors = 'walk';
  readonly #root: Entry;
  readonly #angles: Column;
  readonly #hits = new Map<number, number>();
  /**
   * The angles of the last interval's requests in order, or at first of all entries, with their
   * running total.
   */
  #sample: { angles: Float64Array; totals: Float64Array };
  #cuts: number[];

  constructor({ tree, servers }: Setting) {
    this.#root = tree.root;
    this.#angles = new Column(tree, Float64Array);
    this.#projectBelow(tree.parentsFirst());
    const angles = new Float64Array(tree.entries().map((entry) => this.#angles.get(entry))).sort();
    this.#sample = { angles, totals: angles.map((_, at) => at + 1) };
    this.#cuts = this.#quantiles(servers);
  }

  serverOf(entry: Entry): number {
    return rankOf(this.#cuts, this.#angles.get(entry));
  }

  locate(entry: Entry, calls: Calls): void {
    calls.lookUp(this.serverOf(entry), entry);
    add(this.#hits, this.#angles.get(entry), 1);
  }

  /**
   * It becomes the last child. Its siblings keep their angles, or each create would move entries.
   */
  added(entry: Entry): void {
    this.#project(entry, entry.path.length, (entry.parent.children?.size ?? 1) - 1);
  }

  renamed(entry: Entry, formerParent: Entry): void {
    if (entry.parent === formerParent) return;
    this.added(entry);
    this.#projectBelow(entry.subtree());
  }

  balance(): void {
    if (this.#hits.size === 0) return;
    const angles = Float64Array.from(this.#hits.keys()).sort();
    this.#sample = {
      angles,
      totals: runningTotals(angles.map((angle) => this.#hits.get(angle) as number)),
    };
    this.#hits.clear();
    const fresh = this.#quantiles(this.#cuts.length + 1);
    this.#cuts = this.#cuts.map(
      (cut, at) => SMOOTHING * cut + (1 - SMOOTHING) * (fresh[at] as number),
    );
  }

  resize(servers: number): void {
    this.#cuts = this.#quantiles(servers);
  }

  routingBytes(): number {
    return this.#cuts.length * CUT_BYTES;
  }

  #quantiles(servers: number): number[] {
    const { angles, totals } = this.#sample;
    const share = (totals.at(-1) ?? 0) / servers;
    return Array.from(
      { length: servers - 1 },
      (_, at) => angles[rankOf(totals, (at + 1) * share)] ?? 0,
    );
  }

  #project(entry: Entry, depth: number, index: number): void {
    const turn = turnOf(
      360 / (this.#root.children?.size ?? 1),
      depth,
      index,
      entry.parent.children?.size ?? 1,
    );
    this.#angles.set(entry, this.#angles.get(entry.parent) + turn);
  }

  #projectBelow(parentsFirst: readonly Entry[]): void {
    for (const directory of parentsFirst) {
      if (!directory.children) continue;
      const depth = directory.path.length + 1;
      for (const [index, entry] of [...directory.list()].entries())
        this.#project(entry, depth, index);
    }
  }
}
