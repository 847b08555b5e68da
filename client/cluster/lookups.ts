import { readersOf } from '../../core/cluster/table.ts';
import { DirPathError, toFailure } from '../../core/errors.ts';
import { MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import { lookupMany } from '../../core/protocol/batch-operations.ts';
import { GRANT_HEADER_BYTES } from '../../core/protocol/identity.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import {
  type Access,
  type Found,
  type ListedEntry,
  lookup,
} from '../../core/protocol/mds-operations.ts';
import type { Located } from '../../core/protocol/values.ts';
import { Answer, type Caching } from './cache.ts';
import type { Cluster } from './cluster.ts';
import { listEntries } from './list-entries.ts';
import { PrefetchPredictor } from './prefetch-predictor.ts';

/**
 * After this many misses of files in a directory, a client that caches eagerly lists it, to guess
 * the rest.
 */
const MISSES_BEFORE_LISTING = 16;
const MAX_LISTED_PAGES = 4;
const MAX_COUNTED_DIRECTORIES = 1024;
const ABSENT = { failure: toFailure(new DirPathError('ENOENT')) };

export interface Wanted {
  access: Access;
  caching: Caching;
  /** Asks for a small file's bytes too. An answer from the cache may lack them all the same. */
  withData?: boolean | undefined;
}

/**
 * Looks names up through the cache. A miss also fetches the names that are likely to be wanted
 * next.
 */
export class Lookups {
  readonly #cluster: Cluster;
  readonly #predictor: PrefetchPredictor | undefined;
  readonly #misses = new Map<number, number>();

  constructor(cluster: Cluster, prefetches: boolean) {
    this.#cluster = cluster;
    this.#predictor = prefetches ? new PrefetchPredictor() : undefined;
  }

  listed(directory: number, entries: ListedEntry[]): void {
    const files = entries.filter(({ type }) => type !== 'directory');
    this.#predictor?.listed(
      directory,
      files.map(({ name }) => name.toString('latin1')),
    );
  }

  /** Also gives the key under which the cache has it, if it does. */
  async find(
    directory: Directory,
    name: Buffer,
    wanted: Wanted,
  ): Promise<{ answer: Answer<Found>; key: string }> {
    const { access, caching, withData } = wanted;
    const cluster = this.#cluster;
    const at = cluster.locate(directory, name);
    const args = { directory: at, name, access, withData };
    if (caching === 'none')
      return { answer: await cluster.cache.read(lookup, args, '', caching), key: '' };
    const prefix = `name ${at.id} ${access} ${at.grant.toString('latin1', GRANT_HEADER_BYTES)}/`;
    const text = name.toString('latin1');
    const key = prefix + text;
    let answer = caching === 'fresh' ? undefined : cluster.cache.peek<Found>(key);
    const predictor = caching === 'fresh' ? undefined : this.#predictor;
    predictor?.used(at.id, text, answer !== undefined);
    if (answer) return { answer, key };

    const isWanted = (other: string): boolean =>
      !cluster.cache.has(prefix + other) &&
      (!directory.shards ||
        cluster.locate(directory, Buffer.from(other, 'latin1')).shard === at.shard);
    // Readers answer only lookups of one name, so a directory that has any gets no prefetching.
    const guesses =
      readersOf(cluster.table('mds'), at.id).length > 0
        ? []
        : predictor?.guess(at.id, text, isWanted);
    if (guesses?.length) answer = await this.#fetchMany(at, prefix, [text, ...guesses], wanted);
    answer ??= await cluster.cache.read(lookup, args, key, caching);
    if (caching === 'eager' && !answer.failed && !guesses?.length) this.#countMiss(directory);
    return { answer, key };
  }

  /** The answer for the first name, unless that needs a call of its own. */
  async #fetchMany(
    at: Located,
    prefix: string,
    names: string[],
    wanted: Wanted,
  ): Promise<Answer<Found> | undefined> {
    const { access, withData = false } = wanted;
    const args = {
      directory: at,
      names: names.map((name) => Buffer.from(name, 'latin1')),
      access,
      withData,
    };
    const { reply, keep } = await this.#cluster.cache.lease(() =>
      this.#cluster.callLeased(lookupMany, args),
    );
    const answers = new Answer(reply).result.map((lookedUp, index) => {
      if (!lookedUp) return undefined;
      const part = lookedUp.found ? { result: lookedUp.found } : ABSENT;
      return new Answer<Found>(
        { ...part, lease: null },
        keep(prefix + names[index], part, lookedUp.topics),
      );
    });
    return answers[0];
  }

  #countMiss(directory: Directory): void {
    if (!this.#predictor || this.#predictor.isListed(directory.id)) return;
    if (this.#misses.size === MAX_COUNTED_DIRECTORIES) this.#misses.clear();
    const misses = (this.#misses.get(directory.id) ?? 0) + 1;
    this.#misses.set(directory.id, misses);
    if (misses === MISSES_BEFORE_LISTING) this.#list(directory).catch(() => {});
  }

  async #list(directory: Directory): Promise<void> {
    let cursor: Buffer | null = null;
    for (let pages = 0; pages < MAX_LISTED_PAGES; pages++) {
      ({ cursor } = await listEntries(this.#cluster, directory, {
        cursor,
        limit: MAX_PAGE_ENTRIES,
        withAttributes: false,
      }));
      if (!cursor) return;
    }
  }
}
