import { levelsOf, requiredLevelOf } from '../../../core/cluster/feature-level.ts';
import type { Report } from '../../../core/cluster/report.ts';
import {
  type Role,
  type Table,
  type Tables,
  tablesNewerThan,
  type Versions,
  versionsOf,
} from '../../../core/cluster/table.ts';
import type { Clock, Logger } from '../../../core/environment.ts';
import { messageOf } from '../../../core/errors.ts';
import { fetchTables, installTables } from '../../../core/routing/control.ts';
import type { ConnectionPool } from '../../../core/wire/pool.ts';
import { withDeadline } from './deadline.ts';

const TRANSFER_MS = 5000;

/**
 * A server that got a table while it ran older code has its version, but has not recorded its
 * level. It needs that table again.
 */
function versionsHeld(report: Report, tables: Tables): Versions {
  const { supported, recorded } = levelsOf(report);
  const due = Math.min(supported, requiredLevelOf(tables[report.role]));
  return recorded < due ? { ...report.versions, [report.role]: 0 } : report.versions;
}

/** Carries tables to and from servers, on other connections than those of the reports. */
export class TablePublisher {
  readonly #clock: Clock;
  readonly #pool: ConnectionPool;
  readonly #logger: Logger;
  /** What was sent in answer to a report. */
  readonly #sent = new WeakMap<Report, Versions>();
  readonly #busy = new Set<string>();

  constructor(clock: Clock, pool: ConnectionPool, logger: Logger) {
    this.#clock = clock;
    this.#pool = pool;
    this.#logger = logger;
  }

  /**
   * Sends what the server lacks, including what is added to `tables` meanwhile. After a failure,
   * its next report retries.
   */
  async deliver(address: string, report: Report, tables: Tables): Promise<void> {
    if (this.#busy.has(address)) return;
    this.#busy.add(address);
    const target = { address, id: report.member };
    const lacking = (): Table[] =>
      tablesNewerThan(tables, this.#sent.get(report) ?? versionsHeld(report, tables)).filter(
        ({ cluster }) => (report.cluster ?? cluster) === cluster,
      );
    try {
      for (;;) {
        const newer = lacking();
        if (newer.length === 0) break;
        this.#sent.set(report, versionsOf(tables));
        await withDeadline(
          this.#clock,
          this.#pool,
          target,
          TRANSFER_MS,
          installTables(this.#pool, target, newer),
        );
      }
    } catch (error) {
      this.#logger.debug({ address, reason: messageOf(error) }, 'could not deliver tables');
    }
    this.#busy.delete(address);
  }

  async fetch(address: string, report: Report, tier: Role): Promise<Table | undefined> {
    const target = { address, id: report.member };
    const call = fetchTables(this.#pool, target, { ...report.versions, [tier]: 0 });
    return (await withDeadline(this.#clock, this.#pool, target, TRANSFER_MS, call)).find(
      (table) => table.tier === tier,
    );
  }
}
