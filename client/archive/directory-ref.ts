import { SUPERUSER } from '../../core/filesystem/permissions.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { pathIn } from '../files/paths.ts';
import { Walker } from '../files/walker.ts';

/** Archives are read and written as root. Nothing is visited twice, so caching would not help. */
export const rootWalker = (cluster: Cluster): Walker => new Walker(cluster, SUPERUSER, 'none');

/** A directory that is used for longer than its grant, or its shards, may last. */
export class DirectoryRef {
  readonly id: number;
  readonly #walker: Walker;
  #known: Directory;

  constructor(walker: Walker, known: Directory) {
    this.id = known.id;
    this.#walker = walker;
    this.#known = known;
  }

  use<T>(work: (directory: Directory) => Promise<T>): Promise<T> {
    return this.#walker.cluster.restarting(async (attempt) => {
      if (attempt > 0) this.#known = await this.#walker.directory(pathIn(this.id));
      return work(this.#known);
    });
  }
}
