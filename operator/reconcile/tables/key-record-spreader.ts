import type { Clock, Logger } from '../../../core/environment.ts';
import { messageOf } from '../../../core/errors.ts';
import { exchangeKeyRecords } from '../../../core/protocol/control-procedures.ts';
import { type KeyRecord, unionOf } from '../../../core/security/key-records.ts';
import type { Target } from '../../../core/wire/connection.ts';
import type { ConnectionPool } from '../../../core/wire/pool.ts';
import type { Server, Sighting } from '../../plan/observation.ts';
import { withDeadline } from './deadline.ts';

const TRANSFER_MS = 5000;

/** Carries revocations to the servers that were away, or are new. */
export class KeyRecordSpreader {
  readonly #clock: Clock;
  readonly #pool: ConnectionPool;
  readonly #logger: Logger;
  #busy = false;

  constructor(clock: Clock, pool: ConnectionPool, logger: Logger) {
    this.#clock = clock;
    this.#pool = pool;
    this.#logger = logger;
  }

  /** Sends nothing while all reports agree. Never rejects: the next poll tries again. */
  async spread(servers: Server[], sightings: ReadonlyMap<string, Sighting>): Promise<void> {
    const targets = servers.flatMap(({ name, endpoint }) => {
      const { answering, report } = sightings.get(name) ?? {};
      return endpoint && answering && report
        ? [{ address: endpoint.address, id: report.member, has: report.keyRecords }]
        : [];
    });
    const unlike = [...new Map(targets.map((target) => [target.has, target])).values()];
    if (this.#busy || unlike.length < 2) return;
    this.#busy = true;
    const all = unionOf(
      (await Promise.all(unlike.map((target) => this.#exchange(target, [])))).flat(),
    );
    await Promise.all(targets.map((target) => this.#exchange(target, all)));
    this.#busy = false;
  }

  #exchange(target: Target, records: KeyRecord[]): Promise<KeyRecord[]> {
    const call = this.#pool.call(target, exchangeKeyRecords, records);
    return withDeadline(this.#clock, this.#pool, target, TRANSFER_MS, call).catch((error) => {
      this.#logger.debug(
        { address: target.address, reason: messageOf(error) },
        'could not exchange key records',
      );
      return [];
    });
  }
}
