import { allows, featureLevelOf } from '../cluster/feature-level.ts';
import { findMember, type Member, parseTable, readersOf, type Table } from '../cluster/table.ts';
import { backoffMs, type Cancel, type Environment, every, sleep } from '../environment.ts';
import { DirPathError, hasCode, isTransient } from '../errors.ts';
import type { Leased } from '../protocol/lease.ts';
import {
  type Envelope,
  enveloped,
  isRemembered,
  MAX_DONE_PER_REQUEST,
  type Operation,
  type RequestId,
} from '../protocol/operation.ts';
import type { Claims } from '../security/keys.ts';
import type { ConnectionPool } from '../wire/pool.ts';
import type { TableCache } from './table-cache.ts';

const WATCH_MS = 100;
/** A handover is over within the first attempts, and a failover takes seconds. */
const BACKOFF = { quickAttempts: 20, quickMs: 32, slowMs: 100 };

export interface CallOptions {
  /** For a reader: the key of the client that it asks for. */
  onBehalfOf?: Claims;
  /** See `LeaseRequest`. */
  staleMs?: number | undefined;
}

interface Request<Args> extends CallOptions {
  operation: Operation<Args, unknown>;
  args: Args;
  leased: boolean;
}

interface Pending {
  startedAt: number;
  /** What to tell the user if time runs out. */
  obstacle: string;
  reject(error: DirPathError): void;
}

/**
 * Takes a request to the primary of its slot, through moves and failovers, until it is answered or
 * time runs out.
 */
export class Router {
  readonly tables: TableCache;
  readonly #environment: Environment;
  readonly #pool: ConnectionPool;
  readonly #timeoutMs: number;
  readonly #client: string;
  /** In order of age. One timer watches them all. */
  readonly #pending = new Set<Pending>();
  readonly #done = new Map<string, number[]>();
  #stopWatching: Cancel | undefined;
  #lastNumber = 0;
  #turn = 0;
  #wroteAt = Number.NEGATIVE_INFINITY;

  constructor(
    environment: Environment,
    pool: ConnectionPool,
    tables: TableCache,
    timeoutMs: number,
  ) {
    this.#environment = environment;
    this.#pool = pool;
    this.tables = tables;
    this.#timeoutMs = timeoutMs;
    this.#client = environment.randomBytes(9).toString('base64');
  }

  /** False while the cluster's feature level is below the operation's. The caller then falls back. */
  allows(operation: Pick<Operation<unknown, unknown>, 'tier' | 'level'>): boolean {
    return allows(this.tables.latest[operation.tier], operation);
  }

  call<Args, Result>(
    operation: Operation<Args, Result>,
    args: Args,
    options?: CallOptions,
  ): Promise<Result> {
    return this.#start({ operation, args, leased: false, ...options });
  }

  callLeased<Args, Result>(
    operation: Operation<Args, Result>,
    args: Args,
    options?: CallOptions,
  ): Promise<Leased<Result>> {
    return this.#start({ operation, args, leased: true, ...options });
  }

  #start<Args, Result>(request: Request<Args>): Promise<Result> {
    const { clock } = this.#environment;
    this.#stopWatching ??= every(clock, WATCH_MS, () => this.#watch());
    return new Promise((resolve, reject) => {
      const pending: Pending = {
        startedAt: clock.monotonicMs(),
        obstacle: 'the server does not answer',
        reject,
      };
      this.#pending.add(pending);
      this.#deliver<Args, Result>(request, pending)
        .finally(() => this.#pending.delete(pending))
        .then(resolve, reject);
    });
  }

  close(): void {
    this.#stopWatching?.();
    for (const pending of this.#pending) pending.reject(new DirPathError('ESHUTDOWN'));
    this.#pending.clear();
  }

  async #deliver<Args, Result>(request: Request<Args>, pending: Pending): Promise<Result> {
    const number = ++this.#lastNumber;
    for (let attempt = 0; ; attempt++) {
      try {
        return await this.#send<Args, Result>(request, number, attempt > 0);
      } catch (error) {
        if (!(error instanceof DirPathError && isTransient(error))) throw error;
        pending.obstacle = error.message;
        if (error.detail) this.tables.offer(parseTable(error.detail));
        else if (hasCode(error, 'ECONNRESET')) this.tables.refresh();
      }
      const maxMs = attempt < BACKOFF.quickAttempts ? BACKOFF.quickMs : BACKOFF.slowMs;
      await sleep(this.#environment.clock, backoffMs(this.#environment, attempt, maxMs));
      // Checked here as well as by the timer: after a long pause, servers may have forgotten the
      // first attempt.
      if (!this.#pending.has(pending) || this.#isOverdue(pending)) throw this.#timeout(pending);
    }
  }

  async #send<Args, Result>(
    request: Request<Args>,
    number: number,
    retried: boolean,
  ): Promise<Result> {
    const { operation, args, leased, staleMs, onBehalfOf } = request;
    const { tier, kind } = operation;
    const table = this.tables.latest[tier];
    if (!table) throw new DirPathError('EAGAIN', `there is no ${tier} table yet`);
    // Not on a retry: this error says that nothing was done, and an earlier attempt may have been.
    if (!retried && !allows(table, operation)) {
      throw new DirPathError(
        'ENOTSUP',
        `${operation.name} needs feature level ${operation.level}, and the cluster has ${featureLevelOf(table)}; see \`dirpath status\``,
      );
    }
    const slot = operation.slot(args, table.slots.length);
    const primary = findMember(table, table.slots[slot]?.primary ?? '');
    if (!primary) throw new DirPathError('EINVAL', `the ${tier} tier has no slot ${slot}`);

    const done = isRemembered(kind) ? this.#doneIn(`${tier} ${slot}`) : undefined;
    const id: RequestId | null = done ? [this.#client, number, retried, done.splice(0)] : null;
    const envelope: Envelope = [table.version, args, id];
    if (leased || onBehalfOf)
      envelope.push(leased ? { client: this.#client, staleMs } : null, onBehalfOf ?? null);
    const target = (!retried && !onBehalfOf && this.#reader(table, request)) || primary;
    const result = (await this.#pool.call(target, enveloped(operation), envelope)) as Result;
    if (kind === 'write') this.#wroteAt = this.#environment.clock.monotonicMs();
    // An earlier attempt of a retried request may still be on its way, so that result has to stay.
    if (done && !retried && done.length < MAX_DONE_PER_REQUEST) done.push(number);
    return result;
  }

  /** Reads of a hot directory go to its primary and its readers in turn. */
  #reader<Args>(table: Table, { operation, args }: Request<Args>): Member | undefined {
    const subject =
      table.readers?.length && operation.copyable ? operation.subject?.(args) : undefined;
    if (!subject) return undefined;
    // A reader that may be behind could hide this client's own writes from it.
    if (this.#environment.clock.monotonicMs() - this.#wroteAt < (table.readerStalenessMs ?? 0))
      return undefined;
    const readers = readersOf(table, subject.directory);
    const reader =
      readers.length > 0
        ? findMember(table, readers[this.#turn++ % (readers.length + 1)] ?? '')
        : undefined;
    return reader?.state === 'down' ? undefined : reader;
  }

  #doneIn(slot: string): number[] {
    let done = this.#done.get(slot);
    if (!done) {
      done = [];
      this.#done.set(slot, done);
    }
    return done;
  }

  #watch(): void {
    for (const pending of this.#pending) {
      if (!this.#isOverdue(pending)) {
        if (this.#environment.clock.monotonicMs() - pending.startedAt >= WATCH_MS)
          this.tables.refresh();
        return;
      }
      this.#pending.delete(pending);
      pending.reject(this.#timeout(pending));
    }
    this.#stopWatching?.();
    this.#stopWatching = undefined;
  }

  #isOverdue(pending: Pending): boolean {
    return this.#environment.clock.monotonicMs() - pending.startedAt > this.#timeoutMs;
  }

  #timeout(pending: Pending): DirPathError {
    const seconds = this.#timeoutMs / 1000;
    return new DirPathError(
      'ETIMEDOUT',
      `no result after ${seconds} s (${pending.obstacle}); see \`dirpath status\``,
    );
  }
}
