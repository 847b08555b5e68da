import type { DiskReport, Report } from '../cluster/report.ts';
import type { PackedTable, Versions } from '../cluster/table.ts';
import type { KeyRecord } from '../security/key-records.ts';
import { procedure, unchecked } from './procedure.ts';

// The calls that any server answers, whatever its role and whether or not it has a table yet.

const lane = 'control';

/**
 * A call with the cluster key also tells the server that an operator is watching. The argument is
 * the `edition` of an earlier report. The list of primaries is most of a report, and is left out if
 * it is as it was then.
 */
export const report = procedure<Report>()({
  name: 'report',
  kind: 'admin',
  lane,
  args: unchecked<string | null>(),
});

/** The server's tables that are newer than these versions. A missing version counts as 0. */
export const newerTables = procedure<PackedTable[]>()({
  name: 'tables',
  kind: 'read',
  lane,
  args: unchecked<Partial<Versions> | null>(),
});

/** Resolves once the server has stored those that are newer than its own, and acts on them. */
export const install = procedure<void>()({
  name: 'install',
  kind: 'peer',
  lane,
  args: unchecked<PackedTable[]>(),
});

/** For any key, so that `df` works on a mount. */
export const capacity = procedure<DiskReport>()({
  name: 'capacity',
  kind: 'read',
  lane,
  args: unchecked<null>(),
});

/**
 * The handler admits only the admin key and the cluster key. It gives all its records, once these
 * are on its disk.
 */
export const exchangeKeyRecords = procedure<KeyRecord[]>()({
  name: 'keyRecords',
  kind: 'read',
  lane,
  args: unchecked<KeyRecord[]>(),
});
