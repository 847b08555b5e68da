import { add } from '../../operator/plan/totals.ts';
import type { Calls } from '../model/calls.ts';
import type { Tally } from '../model/server-counts.ts';
import { OVERLOAD } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { StaticSubtree } from './static-subtree.ts';

const MAX_SHED_ENTRIES = 50_000;

/**
 * Yang (2011): it starts like static subtrees, and an overloaded server sheds its hottest subtrees.
 */
export class DynamicSubtree extends StaticSubtree {
  readonly #hits = new Map<Entry, number>();

  locate(entry: Entry, calls: Calls): void {
    calls.lookUp(this.serverOf(entry), entry);
    add(this.#hits, entry.children ? entry : entry.parent, 1);
  }

  override removed(entry: Entry): void {
    super.removed(entry);
    this.#hits.delete(entry);
  }

  /** A directory keeps its server wherever it goes. */
  override renamed(entry: Entry): void {
    if (!entry.children) super.renamed(entry);
  }

  balance(measured: Tally): void {
    const load = measured.resized(measured.counts.length);
    const limit = load.mean * OVERLOAD;
    const candidates = [...this.#heats()]
      .filter(([directory]) => directory.size < MAX_SHED_ENTRIES)
      .map(([directory, heat]) => ({ directory, heat, from: this.serverOf(directory) }))
      .sort((left, right) => right.heat - left.heat || right.directory.size - left.directory.size);
    for (const { directory, heat, from } of candidates) {
      // It may have left with a directory above it.
      if (load.of(from) <= limit || this.serverOf(directory) !== from) continue;
      const to = load.lightest();
      // Otherwise the overload would only change hands.
      if (load.of(to) + heat > Math.max(limit, load.of(from) - heat)) continue;
      this.owners.delegate(directory, to);
      load.shift(heat, from, to);
    }
    this.#hits.clear();
  }

  /** The load that would leave with each directory. */
  #heats(): Map<Entry, number> {
    const heats = new Map<Entry, number>();
    for (const [directory, hits] of this.#hits) {
      const server = this.serverOf(directory);
      for (let at = directory; !at.isRoot && this.serverOf(at) === server; at = at.parent)
        add(heats, at, hits);
    }
    return heats;
  }
}
