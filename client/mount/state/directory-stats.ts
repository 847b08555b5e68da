import { forEachParallel } from '../../../core/concurrency.ts';
import type { Directory } from '../../../core/protocol/index-operations.ts';
import { type DirectoryContents, statDirectory } from '../../../core/protocol/mds-operations.ts';
import type { Attributes, Located } from '../../../core/protocol/values.ts';
import type { Validity } from '../../cluster/cache.ts';
import { directoryAttributes, PARALLEL_SHARDS } from '../../files/walker.ts';
import type { MountParts } from './parts.ts';

/** A directory is busy for this long after this mount changed it. */
const BUSY_MS = 1000;
const LAG_PER_SHARD_MS = 50;
const MAX_LAG_MS = 1000;

/** A change to one name: whether the shard has one more or fewer, and of what kind. */
export interface Effect {
  added: number;
  isDirectory: boolean;
  timeNs: bigint;
}

/**
 * Undefined if the figures cannot be right: they lag behind another mount, whose name this one has
 * removed.
 */
function withEffect(
  contents: DirectoryContents,
  { added, isDirectory, timeNs }: Effect,
): DirectoryContents | undefined {
  const entries = contents.entries + added;
  const subdirectories = contents.subdirectories + (isDirectory ? added : 0);
  if (subdirectories < 0 || subdirectories > entries) return undefined;
  return { ...contents, entries, subdirectories, mtimeNs: timeNs, ctimeNs: timeNs };
}

interface Copy {
  contents: DirectoryContents;
  validity: Validity;
}

/**
 * The size, link count and times of a directory, added up over its shards.
 *
 * The kernel asks for them after each change that it makes there, only to check permissions, and
 * that change has just ended the lease. So while a directory is busy, a shard's figures are kept
 * for a short time without one. They always show this mount's changes, and show those of others
 * that much later.
 */
export class DirectoryStats {
  readonly #parts: MountParts;
  readonly #copies = new Map<number, Copy>();
  /**
   * The shards being fetched. A change removes its shard, since the reply may or may not show it.
   */
  readonly #fetching = new Map<number, object>();
  #changing: number[] = [];
  #busyUntil = 0;

  constructor(parts: MountParts) {
    this.#parts = parts;
  }

  async total(directory: Directory): Promise<{ attributes: Attributes; validities: Validity[] }> {
    const shards = this.#parts.cluster.locateAll(directory);
    await this.#parts.delegations.usable?.taking(directory.id);
    const lagMs = Math.min(MAX_LAG_MS, LAG_PER_SHARD_MS * shards.length);
    const now = this.#now();
    const copies = shards.map(
      (at): Copy | undefined => this.#delegated(at) ?? this.#copies.get(at.shard),
    );
    const stale = [...shards.entries()].filter(
      ([index]) => (copies[index]?.validity.validUntil ?? 0) <= now,
    );
    await forEachParallel(stale, PARALLEL_SHARDS, async ([index, shard]) => {
      copies[index] = await this.#fetch(shard, lagMs);
    });
    const contents = shards.map(({ shard }, index) => ({
      start: shard,
      contents: (copies[index] as Copy).contents,
    }));
    return {
      attributes: directoryAttributes(directory, contents),
      validities: copies.map((copy) => (copy as Copy).validity),
    };
  }

  /** If `effectOf` can tell from the result what `work` did, the shard need not be asked. */
  async changing<T>(
    { shard }: Located,
    work: () => Promise<T>,
    effectOf?: (result: T) => Effect | undefined,
  ): Promise<T> {
    this.#fetching.delete(shard);
    this.#changing.push(shard);
    let effect: Effect | undefined;
    try {
      const result = await work();
      effect = effectOf?.(result);
      return result;
    } finally {
      this.#changing.splice(this.#changing.indexOf(shard), 1);
      this.#busyUntil = this.#now() + BUSY_MS;
      const copy = this.#copies.get(shard);
      const contents = copy && effect && withEffect(copy.contents, effect);
      if (copy && contents) this.#copies.set(shard, { contents, validity: copy.validity });
      else this.#copies.delete(shard);
    }
  }

  get isBusy(): boolean {
    return this.#now() < this.#busyUntil;
  }

  clear(): void {
    this.#copies.clear();
    this.#fetching.clear();
  }

  #delegated(at: Located): Copy | undefined {
    const delegation = this.#parts.delegations.usable;
    const contents = delegation?.tree.shard(at)?.contents;
    if (!(delegation && contents)) return undefined;
    return { contents, validity: delegation.validity() };
  }

  #now(): number {
    return this.#parts.cluster.environment.clock.monotonicMs();
  }

  async #fetch(directory: Located, lagMs: number): Promise<Copy> {
    const askedAt = this.#now();
    const ticket = {};
    const busy = this.isBusy;
    if (!this.#changing.includes(directory.shard)) this.#fetching.set(directory.shard, ticket);
    const answer = await this.#parts.cluster.read(
      statDirectory,
      { directory },
      busy ? 'none' : 'eager',
    );
    const undisturbed = this.#fetching.get(directory.shard) === ticket;
    const validity = busy ? { validUntil: undisturbed ? askedAt + lagMs : 0, topics: [] } : answer;
    const copy = { contents: answer.result, validity };
    if (undisturbed) {
      this.#fetching.delete(directory.shard);
      this.#copies.set(directory.shard, copy);
    }
    return copy;
  }
}
