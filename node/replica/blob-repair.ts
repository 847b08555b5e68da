import type { Member } from '../../core/cluster/table.ts';
import { hasCode } from '../../core/errors.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import { blobSize, describeBlob } from '../storage/blobs.ts';
import { readPage } from '../storage/pages.ts';
import type { Store } from '../storage/store.ts';
import type { BlobAudit } from './calls.ts';
import * as calls from './calls.ts';
import type { Host } from './host.ts';

export async function fetchBlob(
  store: Store,
  slot: number,
  key: string,
): Promise<Buffer | undefined> {
  const row = store.get(slot, key);
  return row && store.blobs.read(slot, key, row);
}

/**
 * Good bytes from another holder, to replace our bad ones. Undefined if there are none, or the blob
 * was deleted.
 */
async function fetchReplacement(
  host: Host,
  slot: number,
  key: string,
  row: Buffer,
  holders: Member[],
): Promise<Buffer | undefined> {
  if (!host.store.get(slot, key)) return undefined;
  host.counters.checksumErrors++;
  host.logger.warn(
    { slot, blob: Buffer.from(key, 'latin1').toString('hex') },
    'a chunk fails its checksum',
  );
  for (const holder of holders.filter(({ id }) => id !== host.member)) {
    const bytes = await host.pool.call(holder, calls.fetchBlob, [slot, key]).catch(() => null);
    if (bytes && describeBlob(bytes).equals(row)) return bytes;
  }
  return undefined;
}

/** Verified bytes, from another copy if ours are bad. */
export async function readBlob(
  host: Host,
  slot: number,
  key: string,
  row: Buffer,
  holders: Member[],
  offset = 0,
  length = blobSize(row),
): Promise<Buffer | undefined> {
  const own = await host.store.blobs.read(slot, key, row, offset, length);
  if (own) return own;
  const bytes = await fetchReplacement(host, slot, key, row, holders);
  if (!bytes) return undefined;
  await host.store.blobs.write(slot, key, bytes).catch((error) => {
    // A full disk must not fail a read. A later read or scrub replaces the bytes.
    if (!hasCode(error, 'ENOSPC')) throw error;
  });
  return bytes.subarray(offset, offset + length);
}

/** Removes the blobs whose row never came, once it no longer can. */
export async function removeStrays(store: Store, slot: number): Promise<void> {
  if (await store.blobs.discardStrays(slot, (key) => store.get(slot, key) !== undefined))
    await store.flush();
}

/**
 * Reads this copy's blobs in a range of keys, and heals the bad ones. The range that has the first
 * also finds strays.
 */
export async function auditBlobs(
  host: Host,
  slot: number,
  from: string,
  to: string,
  holders: Member[],
): Promise<BlobAudit> {
  const { store } = host;
  const audit: BlobAudit = { bytes: 0, healed: 0, lost: [] };
  for (const [key, row] of readPage(store, slot, from, to, 2).rows) {
    if (key[0] !== BLOB_ROW.tag) continue;
    audit.bytes += blobSize(row);
    if (await store.blobs.read(slot, key, row)) continue;
    const bytes = await fetchReplacement(host, slot, key, row, holders);
    if (bytes) {
      // A full disk fails the audit, so that fsck does not call this copy sound.
      await store.blobs.write(slot, key, bytes);
      audit.healed++;
    } else if (store.get(slot, key)) {
      audit.lost.push(key);
    }
  }
  const [firstBlob] = BLOB_ROW.range;
  if (from <= firstBlob && firstBlob < to) await removeStrays(store, slot);
  return audit;
}
