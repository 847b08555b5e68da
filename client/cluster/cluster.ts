import type { Role, Table } from '../../core/cluster/table.ts';
import { type Consistency, DEFAULT_CONSISTENCY } from '../../core/cluster/table.ts';
import { Limiter } from '../../core/concurrency.ts';
import { backoffMs, type Environment, sleep } from '../../core/environment.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { type Sharded, shardOfHash, shardOfName, shardsOf } from '../../core/filesystem/shards.ts';
import { MAX_CLIENT_REQUESTS_IN_FLIGHT, MAX_TIMEOUT_MS, MiB } from '../../core/limits.ts';
import { identityOf, type OnSubject } from '../../core/protocol/identity.ts';
import type { Leased } from '../../core/protocol/lease.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { CallKind } from '../../core/protocol/procedure.ts';
import { keepOpen } from '../../core/protocol/session-operations.ts';
import type { Granted, Located } from '../../core/protocol/values.ts';
import { Router } from '../../core/routing/router.ts';
import { TableCache } from '../../core/routing/table-cache.ts';
import { type ConnectionFile, keyOf } from '../../core/security/connection-file.ts';
import { type Claims, type KeySource, parseClaims } from '../../core/security/keys.ts';
import { ConnectionPool } from '../../core/wire/pool.ts';
import { type Answer, type Caching, ClientCache } from './cache.ts';
import { Lookups } from './lookups.ts';
import { callAt } from './past.ts';
import { Session } from './session.ts';

export const DEFAULT_TIMEOUT_MS = 60_000;
const MAX_CONNECT_MS = 10_000;
const MAX_WAITING_CALLS = 65_536;
const MAX_CHUNK_TRANSFERS = 16;
const CACHE_BYTES = 64 * MiB;
const MAX_RESTARTS = 32;
const MAX_RESTART_BACKOFF_MS = 50;

export interface CacheOptions {
  /**
   * The most that cached paths, attributes and extents take: 64 MiB by default, or about 45,000
   * files.
   */
  cacheBytes?: number | undefined;
  /** False fetches no name before it is asked for. */
  prefetch?: boolean | undefined;
}

/** A client's connections to a cluster, with the limits on what it has in flight. */
export class Cluster {
  readonly environment: Environment;
  readonly pool: ConnectionPool;
  readonly cache: ClientCache;
  readonly lookups: Lookups;
  readonly session: Session;
  readonly keys: KeySource;
  /**
   * Makes all reads show that past time. Set it before the first read, since the cache has only the
   * present.
   */
  atMs: number | undefined;
  /** Set by a mount: what a call of this kind must wait for, if anything. */
  barrier: ((kind: CallKind) => Promise<void> | undefined) | undefined;
  /** For the few calls that must not wait in the queue. */
  readonly router: Router;
  // Half of what a server allows, since requests that timed out here may still be running there.
  readonly #requests = new Limiter(MAX_CLIENT_REQUESTS_IN_FLIGHT / 2, MAX_WAITING_CALLS);
  readonly #transfers = new Limiter(MAX_CHUNK_TRANSFERS, MAX_WAITING_CALLS);

  static async open(
    environment: Environment,
    connection: ConnectionFile,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    caching: CacheOptions = {},
    keys: KeySource = { current: keyOf(connection) },
  ): Promise<Cluster> {
    if (!(timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS)) {
      throw new DirPathError('EINVAL', `timeoutMs must be above 0 and at most ${MAX_TIMEOUT_MS}`);
    }
    if (!Number.isSafeInteger(caching.cacheBytes ?? 0) || (caching.cacheBytes ?? 0) < 0)
      throw new DirPathError('EINVAL', 'cacheBytes must be a whole number, 0 or more');
    const cluster = new Cluster(environment, connection, timeoutMs, caching, keys);
    try {
      await cluster.router.tables.load(Math.min(timeoutMs, MAX_CONNECT_MS));
    } catch (error) {
      cluster.close();
      throw error;
    }
    return cluster;
  }

  private constructor(
    environment: Environment,
    connection: ConnectionFile,
    timeoutMs: number,
    caching: CacheOptions,
    keys: KeySource,
  ) {
    this.environment = environment;
    this.keys = keys;
    this.pool = new ConnectionPool(environment, keys, (recall) => this.cache.recall(recall));
    this.cache = new ClientCache(environment.clock, this, caching.cacheBytes ?? CACHE_BYTES);
    this.lookups = new Lookups(this, caching.prefetch ?? true);
    // The session's renewals and `keepOpen` skip the request queue. Waiting behind a busy client's
    // requests could cost it its session or its open files.
    this.session = new Session(environment, (operation, args) =>
      operation.tier === 'index' || operation.name === keepOpen.name
        ? this.router.call(operation, args)
        : this.call(operation, args),
    );
    this.router = new Router(
      environment,
      this.pool,
      new TableCache(environment, this.pool, connection.servers),
      timeoutMs,
    );
  }

  /** What its key allows. */
  get claims(): Claims {
    return parseClaims(this.keys.current.claims);
  }

  get tables(): TableCache {
    return this.router.tables;
  }

  table(tier: Role): Table {
    return this.tables.latest[tier] as Table;
  }

  call<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Result> {
    const send = (): Promise<Result> => this.#send(operation, args);
    return this.barrier?.(operation.kind)?.then(send) ?? send();
  }

  callLeased<Args, Result>(
    operation: Operation<Args, Result>,
    args: Args,
  ): Promise<Leased<Result>> {
    if (this.atMs !== undefined)
      return this.#send(operation, args).then((result) => ({ result, lease: null }));
    return this.#requests.run(() => this.router.callLeased(operation, args));
  }

  #send<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Result> {
    const limiter = operation.tier === 'osd' ? this.#transfers : this.#requests;
    const { atMs } = this;
    if (atMs !== undefined) return limiter.run(() => callAt(this.router, atMs, operation, args));
    return limiter.run(() => this.router.call(operation, args));
  }

  /** A read of a directory's shard or of a file, through the cache. */
  read<Args extends OnSubject, Result>(
    operation: Operation<Args, Result>,
    args: Args,
    caching: Caching,
  ): Promise<Answer<Result>> {
    return this.cache.read(
      operation,
      args,
      caching === 'none' ? '' : identityOf(operation, args),
      caching,
    );
  }

  /** The shard that has a name, or a hash of one. */
  locate(directory: Granted & Sharded, name: Buffer | number): Located {
    const slotCount = this.table('mds').slots.length;
    const { start, slot } =
      typeof name === 'number'
        ? shardOfHash(directory, name, slotCount)
        : shardOfName(directory, name, slotCount);
    return { id: directory.id, grant: directory.grant, shard: start, slot };
  }

  locateAll(directory: Granted & Sharded): Located[] {
    return shardsOf(directory, this.table('mds').slots.length).map(({ start }) =>
      this.locate(directory, start),
    );
  }

  get consistency(): Consistency {
    return this.table('mds').consistency ?? DEFAULT_CONSISTENCY;
  }

  /**
   * Runs an operation that takes several calls, and starts it again if a later call finds that the
   * result of an earlier one (a grant, a shard, a name) is out of date.
   */
  async restarting<T>(
    operation: (attempt: number) => Promise<T>,
    codes = ['ERESTART', 'ESTALE', 'EKEYEXPIRED'],
  ): Promise<T> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await operation(attempt);
      } catch (error) {
        if (!hasCode(error, ...codes)) throw error;
        if (attempt === MAX_RESTARTS) {
          if (hasCode(error, 'EKEYEXPIRED')) throw error;
          throw new DirPathError(
            'ESTALE',
            'the path keeps changing or is damaged; if this lasts, run `dirpath fsck`',
          );
        }
      }
      if (attempt > 0)
        await sleep(
          this.environment.clock,
          backoffMs(this.environment, attempt, MAX_RESTART_BACKOFF_MS),
        );
    }
  }

  /** `close`, after ending the session. */
  async end(): Promise<void> {
    await this.session.end();
    this.close();
  }

  close(): void {
    this.session.stop();
    this.cache.close();
    this.pool.depart();
    this.router.close();
    this.pool.close();
  }
}
