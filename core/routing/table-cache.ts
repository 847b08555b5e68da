import { findMember, ROLES, type Table, type Tables, versionsOf } from '../cluster/table.ts';
import { type Environment, sleep } from '../environment.ts';
import { DirPathError, isTransient } from '../errors.ts';
import type { Target } from '../wire/connection.ts';
import type { ConnectionPool } from '../wire/pool.ts';
import { fetchTables } from './control.ts';

const MIN_REFRESH_GAP_MS = 20;
const FIRST_LOAD_GAP_MS = 50;

/** The newest tables that a caller has seen. Any server can supply newer ones. */
export class TableCache {
  readonly latest: Tables = {};
  readonly #environment: Environment;
  readonly #pool: ConnectionPool;
  readonly #seeds: Target[];
  /** A server that hangs is not asked again, so it cannot hold up the search. */
  readonly #asking = new Set<string>();
  #turn = 0;
  #refreshedAt = Number.NEGATIVE_INFINITY;

  constructor(environment: Environment, pool: ConnectionPool, seeds: string[]) {
    this.#environment = environment;
    this.#pool = pool;
    this.#seeds = seeds.map((address) => ({ address }));
  }

  offer(table: Table): void {
    const previous = this.latest[table.tier];
    if (previous && previous.version >= table.version) return;
    this.latest[table.tier] = table;
    for (const before of previous?.members ?? []) {
      const now = findMember(table, before.id);
      if (now?.address === before.address && (now.state !== 'down' || before.state === 'down'))
        continue;
      const isStale = (target: Target): boolean =>
        target.id === before.id && target.address === before.address;
      this.#pool.drop(isStale, `${before.name} is down or has moved`);
    }
  }

  /** Asks the next server in turn, in the background. */
  refresh(): void {
    const now = this.#environment.clock.monotonicMs();
    if (now - this.#refreshedAt < MIN_REFRESH_GAP_MS) return;
    this.#refreshedAt = now;
    this.#askNext().catch(() => {});
  }

  /** Resolves once all three tables are known. */
  async load(timeoutMs: number): Promise<void> {
    const { clock } = this.#environment;
    const deadline = clock.monotonicMs() + timeoutMs;
    let refusal: unknown;
    let cause = 'no server answered';
    while (!ROLES.every((role) => this.latest[role])) {
      if (refusal) throw refusal;
      if (clock.monotonicMs() > deadline) {
        throw new DirPathError(
          'ETIMEDOUT',
          `cannot reach the cluster (${cause}); check that it is running`,
        );
      }
      const asked = this.#askNext().then(
        (answered) => {
          if (answered) cause = 'its servers have no mapping tables yet';
        },
        (error: DirPathError) => {
          if (isTransient(error)) cause = error.message;
          else refusal = error;
        },
      );
      const pause = sleep(clock, FIRST_LOAD_GAP_MS);
      await Promise.race([asked, pause]);
      if (!ROLES.every((role) => this.latest[role])) await pause;
    }
  }

  async #askNext(): Promise<boolean> {
    const members = Object.values(this.latest).flatMap((table) => table.members);
    const idle = [...members.filter((member) => member.state !== 'down'), ...this.#seeds].filter(
      (target) => !this.#asking.has(target.address),
    );
    const target = idle[this.#turn++ % idle.length];
    if (!target) return false;
    this.#asking.add(target.address);
    try {
      for (const table of await fetchTables(this.#pool, target, versionsOf(this.latest)))
        this.offer(table);
      return true;
    } finally {
      this.#asking.delete(target.address);
    }
  }
}
