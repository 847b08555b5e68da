import { Tally } from '../model/server-counts.ts';
import type { Setting, Strategy } from '../model/strategy.ts';
import type { Entry } from '../model/tree.ts';
import { Owners } from './owners.ts';

/**
 * Each top-level subtree is on one server. They are dealt out as a careful administrator would:
 * largest first.
 */
export class StaticSubtree implements Strategy {
  readonly ancestors = 'walk';
  protected readonly owners: Owners;

  constructor({ tree, servers }: Setting) {
    this.owners = new Owners(tree, servers);
    const dealt = new Tally(servers);
    for (const top of [...tree.root.list()].sort((left, right) => right.size - left.size)) {
      this.owners.set(top, dealt.lightest());
      dealt.add(this.owners.of(top), top.size);
    }
    for (const entry of tree.parentsFirst()) if (!entry.parent.isRoot) this.added(entry);
  }

  serverOf(entry: Entry): number {
    return this.owners.of(entry);
  }

  added(entry: Entry): void {
    this.owners.set(
      entry,
      entry.parent.isRoot ? this.owners.held.lightest() : this.owners.of(entry.parent),
    );
  }

  removed(entry: Entry): void {
    this.owners.clear(entry);
  }

  /** Only a move into another server's subtree takes anything along. */
  renamed(entry: Entry): void {
    const server = this.owners.of(entry.parent);
    if (!entry.parent.isRoot && server !== this.owners.of(entry))
      this.owners.delegate(entry, server);
  }

  resize(servers: number): void {
    this.owners.resize(servers);
  }

  routingBytes(): number {
    return this.owners.boundaryBytes();
  }
}
