import { type Table, type Tables, unpackTable } from '../../core/cluster/table.ts';
import { invariant } from '../../core/errors.ts';
import type { LogEntry, LogRecord } from '../schema/log-records.ts';
import type { Copy } from './copy.ts';

// What must be true of a record before it enters the log. replica/primary.ts says why these hold.
// Recovery does not check them again: it has to open what damage or an earlier release has left.

/** As much of a store as the checks read. */
interface Stored {
  tables: Tables;
  copy(slot: number): Copy;
}

function checkTable(stored: Table, next: Table): void {
  invariant(next.version > stored.version, "a tier's table versions only rise");
  for (const [number, before] of stored.slots.entries()) {
    const after = next.slots[number];
    invariant(after && after.epoch >= before.epoch, "a slot's epoch never falls");
    invariant(
      after.epoch > before.epoch || after.primary === before.primary,
      'a slot has one primary in an epoch',
    );
  }
}

/** `entry` is the decoded one of an `append`. */
export function checkRecord(store: Stored, record: LogRecord, entry: LogEntry | undefined): void {
  switch (record[0]) {
    case 'append': {
      const [, slot, committed] = record;
      const { sequence, entryEpoch } = store.copy(slot);
      invariant(committed <= sequence, 'committed never passes the sequence');
      invariant(entry && entry.epoch >= entryEpoch, "the epochs of a slot's entries never fall");
      break;
    }
    case 'patch': {
      const [, slot] = record;
      invariant(!store.copy(slot).complete, 'only entries change a complete copy');
      break;
    }
    case 'verify': {
      const [, slot, epoch] = record;
      invariant(epoch >= store.copy(slot).verifiedEpoch, "a copy's verified epoch never falls");
      break;
    }
    case 'table': {
      const [, table] = record;
      const stored = store.tables[table.tier];
      if (stored) checkTable(stored, unpackTable(table));
    }
  }
}
