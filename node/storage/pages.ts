import { createHash, hash } from 'node:crypto';
import { MiB } from '../../core/limits.ts';
import type { Row } from '../schema/keys.ts';
import type { Store } from './store.ts';

// Copies are compared a page at a time. Filling a new copy, catching up an old one and scrubbing
// all work this way.

const PAGE_ROWS = 512;
const PAGE_BYTES = MiB;

export interface Page {
  rows: Row[];
  /**
   * The page holds every row from where it was asked to start up to, but not including, this key.
   */
  to: string;
}

/** What a copy has in a range that differs: a hash per row, up to `to`. */
export interface PageSummary {
  hashes: [key: string, hash: string][];
  to: string;
}

/**
 * `scale` lets a follower take in more rows than the primary's page has, so that both can end at
 * the same key.
 */
export function readPage(store: Store, slot: number, from: string, to: string, scale = 1): Page {
  const rows: Row[] = [];
  let bytes = 0;
  for (const row of store.range(slot, from, to)) {
    const [key, value] = row;
    if (rows.length >= PAGE_ROWS * scale || bytes >= PAGE_BYTES * scale) return { rows, to: key };
    rows.push(row);
    bytes += value.length;
  }
  return { rows, to };
}

export function digestOf({ rows, to }: Page): string {
  const digest = createHash('sha256').update(`${to.length} ${to}`, 'latin1');
  for (const [key, value] of rows)
    digest.update(`${key.length} ${value.length} ${key}`, 'latin1').update(value);
  return digest.digest('base64');
}

const hashOf = (value: Buffer): string => hash('sha256', value, 'base64').slice(0, 16);

export function summarize({ rows, to }: Page): PageSummary {
  return { hashes: rows.map(([key, value]) => [key, hashOf(value)]), to };
}

/** The keys that one side lacks or that have different values. */
export function differingKeys(ours: Page, theirs: PageSummary): string[] {
  const unmatched = new Map(theirs.hashes);
  const keys: string[] = [];
  for (const [key, value] of ours.rows) {
    if (key >= theirs.to) break;
    if (!unmatched.has(key) || unmatched.get(key) !== hashOf(value)) keys.push(key);
    unmatched.delete(key);
  }
  return [...keys, ...unmatched.keys()];
}
