import type { Member } from '../../core/cluster/table.ts';
import type { Procedure } from '../../core/protocol/procedure.ts';
import type { ConnectionPool } from '../../core/wire/pool.ts';
import type { Opened, StreamMessage } from './calls.ts';
import { replicate } from './calls.ts';

/** A primary's open stream to one follower of one slot. */
export class Link {
  readonly member: Member;
  readonly joining: boolean;
  readonly opened: Opened;
  /** It has the entries up to here on disk. */
  acknowledged = 0;
  /** It has every acknowledged write. */
  verified = false;
  /** By the present attempt to fill it. */
  sentBytes = 0;
  readonly #pool: ConnectionPool;
  readonly #slot: number;

  constructor(
    pool: ConnectionPool,
    slot: number,
    member: Member,
    joining: boolean,
    opened: Opened,
  ) {
    this.#pool = pool;
    this.#slot = slot;
    this.member = member;
    this.joining = joining;
    this.opened = opened;
  }

  call<Args extends unknown[], Result>(
    { name, lane }: Procedure<Args, Result>,
    args: NoInfer<Args>,
    lazy = false,
  ): Promise<Result> {
    const message: StreamMessage = [this.#slot, this.opened.stream, name, ...args];
    return this.#pool.call(this.member, { ...replicate, lane }, message, lazy) as Promise<Result>;
  }
}
