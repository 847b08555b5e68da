import { holdersOf, inSyncOf, type Table } from '../../core/cluster/table.ts';
import { messageOf } from '../../core/errors.ts';
import type { Effect } from '../schema/keys.ts';
import { KEY_END } from '../schema/keys.ts';
import { readPage } from '../storage/pages.ts';
import type { Store } from '../storage/store.ts';
import { readPurging } from './follower.ts';
import type { Host } from './host.ts';

export function isLeftover(table: Table, slot: number, member: string): boolean {
  const assignment = table.slots[slot];
  return !assignment || !holdersOf(assignment).includes(member);
}

/**
 * While a slot is short of copies, a leftover spares a full copy if we rejoin, and is the last
 * resort after a loss.
 */
function isUnwanted(table: Table, slot: number, member: string): boolean {
  const assignment = table.slots[slot];
  if (assignment && (assignment.acceptLoss || inSyncOf(assignment).length < table.copies))
    return false;
  return isLeftover(table, slot, member);
}

async function drop(store: Store, slot: number, unwanted: () => boolean): Promise<void> {
  for (let from = ''; from !== KEY_END && unwanted(); await store.sync()) {
    // During the wait the slot may have come back, been refilled, and left again.
    if (store.copy(slot).sequence > 0) from = '';
    store.record(['restart', slot, { sequence: 0, chain: 0 }]);
    const page = readPurging(store, () => readPage(store, slot, from, KEY_END));
    store.record(['patch', slot, page.rows.map(([key]): Effect => [key, null])]);
    from = page.to;
    if (from === KEY_END) store.record(['forget', slot]);
  }
}

/**
 * Deletes the copies that the table no longer wants here. It stops at once for a slot that comes
 * back.
 */
export async function dropLeftovers(
  { store, member, logger }: Host,
  currentTable: () => Table | undefined,
): Promise<void> {
  for (const slot of [...store.copies.keys()]) {
    const unwanted = (): boolean => {
      const table = currentTable();
      return table !== undefined && isUnwanted(table, slot, member);
    };
    if (!unwanted()) continue;
    await drop(store, slot, unwanted).catch((error) =>
      logger.warn({ slot, reason: messageOf(error) }, 'cannot drop a copy'),
    );
  }
}
