import { isTransient } from '../../core/errors.ts';
import { KEY_END } from '../schema/keys.ts';
import { digestOf, readPage } from '../storage/pages.ts';
import { auditBlobs } from './blob-repair.ts';
import * as calls from './calls.ts';
import type { Host } from './host.ts';
import type { Primary } from './primary.ts';

export interface Scrubbed {
  /** Where the next page starts; null after the last. */
  next: string | null;
  bytes: number;
  /** In-sync members whose rows differ from the primary's. */
  disagreeing: string[];
  healedBlobs: number;
  /** Keys of blobs that some copy lacks and could not get. */
  lostBlobs: string[];
}

/**
 * Checks one page of a slot on every in-sync copy: checksums, agreement with the primary, and
 * blobs.
 */
export async function scrubPage(host: Host, primary: Primary, from: string): Promise<Scrubbed> {
  const links = primary.links.filter((link) => !link.joining);
  const { page, comparing } = await primary.run(() => {
    const page = readPage(host.store, primary.slot, from, KEY_END);
    const digest = digestOf(page);
    // Sent in the step that read the page, so that the followers compare at the same point in the
    // stream.
    const comparing = Promise.all(
      links.map((link) => link.call(calls.compare, [from, page.to, digest])),
    );
    comparing.catch(() => {});
    return { page, comparing };
  });
  const summaries = await comparing.catch((error) => {
    // A follower that restarted has forgotten our stream. If the slot is idle, nothing else would
    // open another.
    if (isTransient(error)) primary.end(error);
    throw error;
  });
  const audits =
    primary.table.tier === 'osd'
      ? await Promise.all([
          auditBlobs(host, primary.slot, from, page.to, primary.holders),
          ...links.map((link) => link.call(calls.auditBlobs, [from, page.to])),
        ])
      : [];
  return {
    next: page.to === KEY_END ? null : page.to,
    bytes: page.rows.reduce(
      (sum, [key, value]) => sum + key.length + value.length,
      audits[0]?.bytes ?? 0,
    ),
    disagreeing: links.filter((_, index) => summaries[index]).map((link) => link.member.id),
    healedBlobs: audits.reduce((sum, audit) => sum + audit.healed, 0),
    lostBlobs: [...new Set(audits.flatMap((audit) => audit.lost))],
  };
}
