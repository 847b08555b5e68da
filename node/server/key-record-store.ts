import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { DirPathError } from '../../core/errors.ts';
import {
  type KeyRecord,
  keyRecordSchema,
  MAX_KEY_RECORDS,
  mergeRecords,
  unionOf,
} from '../../core/security/key-records.ts';
import { type Claims, isAdmin } from '../../core/security/keys.ts';
import type { Store } from '../storage/store.ts';

const recordsSchema = z.array(keyRecordSchema);

/** This server's copy of the records of created keys. */
export class KeyRecordStore {
  readonly #store: Store;
  readonly #changed: () => void;
  #fingerprint: string | undefined;

  constructor(store: Store, changed: () => void) {
    this.#store = store;
    this.#changed = changed;
  }

  /** The same on servers that have the same records. */
  get fingerprint(): string {
    this.#fingerprint ??= createHash('sha256')
      .update(JSON.stringify(this.#all()))
      .digest('hex')
      .slice(0, 16);
    return this.#fingerprint;
  }

  isRevoked(name: string): boolean {
    return this.#store.keyRecords.get(name)?.revoked === true;
  }

  async exchange(body: unknown, caller: Claims): Promise<KeyRecord[]> {
    if (caller.kind !== 'cluster' && !isAdmin(caller))
      throw new DirPathError('EPERM', 'this needs the admin key');
    const parsed = recordsSchema.safeParse(body);
    if (!parsed.success)
      throw new DirPathError('EINVAL', `malformed key record: ${parsed.error.issues[0]?.message}`);
    const stored = this.#store.keyRecords;
    const records = unionOf(parsed.data);
    const added = records.filter(({ name }) => !stored.has(name)).length;
    // The operator only spreads what some server has taken, and a revocation must get through.
    if (caller.kind === 'client' && added > 0 && stored.size + added > MAX_KEY_RECORDS)
      throw new DirPathError(
        'ENOSPC',
        `a cluster has at most ${MAX_KEY_RECORDS} names of keys; use one again`,
      );
    for (const record of records) {
      const merged = mergeRecords(record, stored.get(record.name));
      if (!isDeepStrictEqual(merged, stored.get(record.name))) this.#store.record(['key', merged]);
    }
    this.#fingerprint = undefined;
    this.#changed();
    await this.#store.sync();
    return this.#all();
  }

  #all(): KeyRecord[] {
    return unionOf([...this.#store.keyRecords.values()]);
  }
}
