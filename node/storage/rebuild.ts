import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { Effect } from '../schema/keys.ts';
import { OWN_SLOT, ownKey, uint16Key } from '../schema/keys.ts';
import { REBUILT_ROW } from '../schema/rows.ts';
import type { Database } from './disk.ts';
import { isIntact, seal } from './rows.ts';

const BATCH_BYTES = 8 * MiB;

/**
 * A damaged key leads searches astray, and cannot even be deleted. Only a rebuild gets rid of it.
 */
export class MisorderedDatabase extends DirPathError {
  constructor(cause: string) {
    super(
      'EIO',
      `the database is out of order (${cause}); start the server again, and it rebuilds it`,
    );
  }
}

export function databaseDamaged(cause: string): DirPathError {
  return new DirPathError(
    'EIO',
    `the database is damaged (${cause}); empty the data directory to rejoin as a new member`,
  );
}

/**
 * Copies the rows that pass their checksums. Other servers can correct a slot's rows, but not this
 * server's own.
 */
export async function rebuildDatabase(damaged: Database, fresh: Database): Promise<void> {
  let batch: Effect[] = [];
  let bytes = 0;
  /** Undefined after a bad row. */
  let previous: string | undefined = '';
  const isOwn = (key: string | undefined): boolean => key?.startsWith(uint16Key(OWN_SLOT)) ?? false;
  for (const row of damaged.from('\0')) {
    const [keyAsRead, stored] = row;
    const key = isIntact(row) ? keyAsRead : undefined;
    const follows = key !== undefined && previous !== undefined && previous < key;
    if ((isOwn(key) || isOwn(previous)) && !follows)
      throw databaseDamaged("a bad row lies among the server's own");
    previous = key;
    if (key === undefined) continue;
    batch.push(row);
    bytes += key.length + stored.length;
    if (bytes < BATCH_BYTES) continue;
    await fresh.write(batch);
    batch = [];
    bytes = 0;
  }
  const mark = ownKey(REBUILT_ROW.key());
  await fresh.write([...batch, [mark, seal(mark, Buffer.alloc(0))]]);
}
