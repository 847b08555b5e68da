import type { Environment } from '../environment.ts';
import { DirPathError } from '../errors.ts';
import type { Procedure } from '../protocol/procedure.ts';
import type { Key, KeySource } from '../security/keys.ts';
import { Connection, type RecallHandler, type Target } from './connection.ts';

/** Opens connections as they are needed, and again after they break. */
export class ConnectionPool {
  readonly #environment: Environment;
  readonly #keys: KeySource;
  readonly #open = new Map<string, { target: Target; connection: Connection }>();
  readonly #onRecall: RecallHandler | undefined;
  #closed = false;

  constructor(environment: Environment, key: Key | KeySource, onRecall?: RecallHandler) {
    this.#onRecall = onRecall;
    this.#environment = environment;
    this.#keys = 'current' in key ? key : { current: key };
  }

  /** A `lazy` call keeps its place in the order, but may wait a moment for the next. */
  call<Args, Result>(
    target: Target,
    procedure: Procedure<Args, Result>,
    args: NoInfer<Args>,
    lazy = false,
  ): Promise<Result> {
    if (this.#closed) return Promise.reject(new DirPathError('ESHUTDOWN'));
    const name = `${procedure.lane} ${target.id} ${target.address}`;
    let connection = this.#open.get(name)?.connection;
    if (!connection || connection.closed) {
      for (const [other, entry] of this.#open)
        if (entry.connection.closed) this.#open.delete(other);
      connection = new Connection(this.#environment, target, this.#keys, this.#onRecall);
      this.#open.set(name, { target, connection });
    }
    return connection.call(procedure.name, args, lazy);
  }

  /** Fails the calls that wait on these targets at once, instead of after the silence limit. */
  drop(matches: (target: Target) => boolean, reason: string): void {
    for (const { target, connection } of this.#open.values())
      if (matches(target)) connection.close(reason);
  }

  /**
   * Tells the servers that nothing is cached here any more, so that no writer waits for our leases.
   */
  depart(): void {
    for (const { connection } of this.#open.values()) connection.depart();
  }

  close(): void {
    this.#closed = true;
    this.drop(() => true, 'closed');
  }
}
