import { unpack } from 'msgpackr';
import type { StoredServer } from './fixture.ts';
import { RELEASED_ROWS } from './released-rows.ts';
import { OWN_SLOT, readStoredData, type StoredRow } from './stored-data.ts';

const { own: OWN_ROWS, ...ROWS_OF_SLOTS } = RELEASED_ROWS;
const RECORDS = ['append', 'patch', 'restart', 'verify', 'forget', 'leasing', 'key', 'table'];

/**
 * Only a checkpoint or a backup writes `M` and `K`. Either would wait for the open transactions, so
 * both come before the last flush. The index writes `n` once for a whole block of ids.
 */
const NEVER_IN_THE_LOG = ['index M', 'osd K', 'index n'];

/** Two parts, each with a transaction of the index and one of an MDS. */
const TRANSACTIONS_OF_EACH_KIND = 4;

/** Names whatever a fixture should hold, and these data directories do not. */
export async function findGaps(servers: StoredServer[]): Promise<string[]> {
  const found = new Set<string>();
  const recovered: StoredRow[] = [];
  for (const { name, role, directory } of servers) {
    const data = await readStoredData(directory);
    for (const { slot, key } of data.flushed) {
      found.add(`${slot === OWN_SLOT ? 'own' : role} ${key[0]} in LMDB`);
    }
    for (const { key } of data.logged) found.add(`${role} ${key[0]} in a log`);
    for (const record of data.records) found.add(`a record ${unpack(record)[0]}`);
    if (data.logged.length > 0) found.add(`rows in the log of ${name}`);
    recovered.push(...data.recovered);
  }

  const kinds = Object.entries(ROWS_OF_SLOTS).flatMap(([role, rows]) =>
    Object.keys(rows).map((tag) => `${role} ${tag}`),
  );
  const wanted = [
    ...kinds.map((kind) => `${kind} in LMDB`),
    ...kinds.filter((kind) => !NEVER_IN_THE_LOG.includes(kind)).map((kind) => `${kind} in a log`),
    ...Object.keys(OWN_ROWS).map((tag) => `own ${tag} in LMDB`),
    ...RECORDS.map((kind) => `a record ${kind}`),
    ...servers.map(({ name }) => `rows in the log of ${name}`),
  ];
  return [...wanted.filter((item) => !found.has(item)), ...findTransactionGaps(recovered)];
}

function findTransactionGaps(rows: StoredRow[]): string[] {
  const idsWith = (tag: string): Set<string> =>
    new Set(rows.filter(({ key }) => key[0] === tag).map(({ key }) => key.slice(1)));
  const prepared = [...idsWith('t')];
  const decided = idsWith('d');
  const counts = {
    undecided: prepared.filter((id) => !decided.has(id)).length,
    undelivered: prepared.filter((id) => decided.has(id)).length,
  };
  return Object.entries(counts)
    .filter(([, count]) => count < TRANSACTIONS_OF_EACH_KIND)
    .map(([kind, count]) => `${TRANSACTIONS_OF_EACH_KIND - count} ${kind} transactions`);
}
