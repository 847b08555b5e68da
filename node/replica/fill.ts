import { sleep } from '../../core/environment.ts';
import { DirPathError, isTransient, messageOf } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { Effect } from '../schema/keys.ts';
import { KEY_END } from '../schema/keys.ts';
import { BLOB_ROW } from '../schema/rows.ts';
import { differingKeys, digestOf, readPage } from '../storage/pages.ts';
import { readBlob } from './blob-repair.ts';
import * as calls from './calls.ts';
import type { Host } from './host.ts';
import type { Link } from './link.ts';
import type { Primary } from './primary.ts';

const MAX_PATCH_BYTES = 2 * MiB;
const RETRY_MS = 2000;

async function sendBlobs(host: Host, primary: Primary, link: Link, keys: string[]): Promise<void> {
  for (const key of keys.filter((key) => key[0] === BLOB_ROW.tag)) {
    primary.checkLive();
    const row = host.store.get(primary.slot, key);
    const bytes = row && (await readBlob(host, primary.slot, key, row, primary.holders));
    // A blob that no copy can read must not hold up the others. Its row goes along, so the loss
    // stays visible.
    if (!bytes) continue;
    await link.call(calls.storeBlob, [key, bytes]);
    link.sentBytes += bytes.length;
    host.counters.movedBytes += bytes.length;
    await host.moves.spend(bytes.length);
  }
}

/**
 * The values are read and sent in one step, so the patch takes its right place among the entries.
 */
async function sendRows(host: Host, primary: Primary, link: Link, keys: string[]): Promise<void> {
  primary.checkLive();
  const effects: Effect[] = [];
  let bytes = 0;
  for (const key of keys) {
    const value = host.store.get(primary.slot, key) ?? null;
    effects.push([key, value]);
    bytes += key.length + (value?.length ?? 0);
    if (bytes > MAX_PATCH_BYTES) break;
  }
  await link.call(calls.patch, [effects]);
  link.sentBytes += bytes;
  host.counters.movedBytes += bytes;
  await host.moves.spend(bytes);
}

/**
 * The copy gets every new entry on the same ordered stream as the comparisons, so a page whose
 * digests have matched once stays equal. Only rows that differ are sent.
 */
async function equalize(host: Host, primary: Primary, link: Link): Promise<void> {
  let lastDifference: string | undefined;
  link.sentBytes = 0;
  for (let from = ''; from !== KEY_END; ) {
    primary.checkLive();
    const page = readPage(host.store, primary.slot, from, KEY_END);
    const theirs = await link.call(calls.compare, [from, page.to, digestOf(page)]);
    if (!theirs) {
      from = page.to;
      continue;
    }
    const keys = differingKeys(page, theirs);
    const difference = JSON.stringify(keys);
    if (difference === lastDifference)
      throw new DirPathError('EIO', 'a joining copy does not keep what it is sent');
    lastDifference = difference;
    await sendBlobs(host, primary, link, keys);
    await sendRows(host, primary, link, keys);
  }
  primary.checkLive();
  await link.call(calls.verify, [primary.epoch]);
  link.verified = true;
}

/**
 * Makes a joining copy equal to ours while writes go on. A bad disk on either side delays that, and
 * nothing else.
 */
export async function fill(host: Host, primary: Primary, link: Link): Promise<void> {
  while (!link.verified) {
    primary.checkLive();
    try {
      await host.moves.run(() => equalize(host, primary, link));
    } catch (error) {
      if (isTransient(error)) throw error;
      host.logger.warn(
        { slot: primary.slot, to: link.member.name, reason: messageOf(error) },
        'cannot fill a copy',
      );
      await sleep(host.environment.clock, RETRY_MS);
    }
  }
}
