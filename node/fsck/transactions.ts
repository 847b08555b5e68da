import { forEachParallel } from '../../core/concurrency.ts';
import { backoffMs, sleep } from '../../core/environment.ts';
import {
  describeSlot,
  type FsckSource,
  forEachSlot,
  PARALLEL_CALLS,
  readRow,
  readRows,
  type SlotName,
} from '../inspection/source.ts';
import { prefixRange } from '../schema/keys.ts';
import { DECISION_ROW, PREPARED_ROW, RESERVATION_ROW } from '../schema/rows.ts';
import type { Finding } from './findings.ts';

const MAX_POLL_MS = 500;

/**
 * Waits for the transactions that have rows with this tag now, and reports those that outlast
 * `patienceMs`.
 */
async function outwait(source: FsckSource, tag: string, patienceMs: number): Promise<Finding[]> {
  const { clock } = source.environment;
  let open: { at: SlotName; key: string }[] = [];
  const collect = async (at: SlotName): Promise<void> => {
    for (const [key] of await readRows(source, at, ...prefixRange(tag))) open.push({ at, key });
  };
  await forEachSlot(source, collect, ['index', 'mds']);
  const deadline = clock.monotonicMs() + patienceMs;
  for (let attempt = 0; open.length > 0 && clock.monotonicMs() < deadline; attempt++) {
    await sleep(clock, backoffMs(source.environment, attempt, MAX_POLL_MS));
    const waited = open;
    open = [];
    await forEachParallel(waited, PARALLEL_CALLS, async (row) => {
      if (await readRow(source, row.at, row.key)) open.push(row);
    });
  }
  return open.map(({ at, key }) => ({
    kind: 'open-transaction',
    subject: `transaction ${key.slice(1)}`,
    path: null,
    message: `it has not ended in ${describeSlot(at)} after ${patienceMs / 1000} s; see \`dirpath status\``,
  }));
}

/**
 * If it finds nothing, every transaction that had taken effect anywhere before the call has done so
 * everywhere.
 */
export const settle = (source: FsckSource, patienceMs: number): Promise<Finding[]> =>
  outwait(source, PREPARED_ROW.tag, patienceMs);

/**
 * A reservation is written and deleted together with its transaction's row. Alone, it would block a
 * name for good.
 */
async function strayReservations(source: FsckSource, at: SlotName): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const [key, value] of await readRows(source, at, ...RESERVATION_ROW.range)) {
    const transaction = RESERVATION_ROW.decode(value);
    const preparedKey = PREPARED_ROW.key(transaction);
    const isAlone = async (): Promise<boolean> => !(await readRow(source, at, preparedKey));
    // Looked at twice, since a late duplicate of a request can reserve the row again.
    if (
      !((await isAlone()) && (await readRow(source, at, key))?.equals(value) && (await isAlone()))
    )
      continue;
    findings.push({
      kind: 'stray-reservation',
      subject: `transaction ${transaction}`,
      path: null,
      message: `it is over, but still reserves a row in ${describeSlot(at)}`,
      repair: (repairer) =>
        repairer.repairRows(at, {
          expected: [
            [key, value],
            [preparedKey, null],
          ],
          effects: [[key, null]],
        }),
    });
  }
  return findings;
}

export async function checkTransactions(
  source: FsckSource,
  patienceMs: number,
): Promise<Finding[]> {
  const findings = (
    await Promise.all([settle(source, patienceMs), outwait(source, DECISION_ROW.tag, patienceMs)])
  ).flat();
  await forEachSlot(
    source,
    async (at) => void findings.push(...(await strayReservations(source, at))),
    ['mds'],
  );
  return findings;
}
