import type { Report } from '../cluster/report.ts';
import { packTable, parseTable, type Table, type Versions } from '../cluster/table.ts';
import * as control from '../protocol/control-procedures.ts';
import type { Target } from '../wire/connection.ts';
import type { ConnectionPool } from '../wire/pool.ts';

// The control calls whose arguments or results are not sent as they are used.

/** Fills in the list of primaries from `previous`, if the server left it out as unchanged. */
export async function fetchReport(
  pool: ConnectionPool,
  target: Target,
  previous?: Report,
): Promise<Report> {
  const report = await pool.call(target, control.report, previous?.edition ?? null);
  return previous?.edition && report.edition === previous.edition
    ? { ...report, primaries: previous.primaries }
    : report;
}

/** The server's tables that are newer than `known`. */
export async function fetchTables(
  pool: ConnectionPool,
  target: Target,
  known: Versions,
): Promise<Table[]> {
  return (await pool.call(target, control.newerTables, known)).map(parseTable);
}

/**
 * Needs the cluster key. Resolves once the server has stored those that are newer than its own, and
 * acts on them.
 */
export function installTables(
  pool: ConnectionPool,
  target: Target,
  tables: Table[],
): Promise<void> {
  return pool.call(target, control.install, tables.map(packTable));
}
