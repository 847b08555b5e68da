import { HASH_END } from '../../core/filesystem/shards.ts';
import type { Scanned } from '../inspection/routes.ts';
import {
  describeSlot,
  type FsckSource,
  pagesOf,
  readRows,
  type SlotName,
} from '../inspection/source.ts';
import { shardInKey } from '../schema/key-parts.ts';
import { idInKey, KEY_END } from '../schema/keys.ts';
import { HEADER_ROW } from '../schema/rows.ts';
import { Bookkeeping, type Correction } from './bookkeeping.ts';
import type { Witness } from './evidence.ts';
import type { Finding } from './findings.ts';
import { finishSlot, ROW_READERS, type SlotReading } from './row-readers.ts';

export interface SlotSummary {
  books: Bookkeeping;
  /** Nothing was written while it was read. */
  still: boolean;
}

/**
 * Entries sort before the headers that say which shard they are in. Most slots fit in their first
 * page.
 */
async function readSplitShards(
  source: FsckSource,
  at: SlotName,
  first: Scanned,
): Promise<SlotReading['splitShards']> {
  const shards: SlotReading['splitShards'] = new Map();
  if (at.tier !== 'mds') return shards;
  for (const [key, value] of first.to === KEY_END
    ? first.rows
    : await readRows(source, at, ...HEADER_ROW.range)) {
    if (key[0] !== HEADER_ROW.tag) continue;
    const id = idInKey(key);
    const start = shardInKey(key);
    const { end } = HEADER_ROW.decode(value);
    if (end - start < HASH_END) shards.set(id, [...(shards.get(id) ?? []), { start, end }]);
  }
  return shards;
}

export async function scanSlot(
  source: FsckSource,
  at: SlotName,
  tell: Witness = () => {},
): Promise<SlotSummary> {
  const reading: SlotReading = {
    ...at,
    mdsSlots: source.table('mds').slots.length,
    tell,
    books: new Bookkeeping(),
    still: true,
    hasRoot: false,
    splitShards: new Map(),
    chunkedFileSizes: new Map(),
    nameless: new Set(),
    sharers: new Map(),
    originalSizes: new Map(),
  };
  let first: number | undefined;
  for await (const page of pagesOf(source, at)) {
    if (first === undefined) reading.splitShards = await readSplitShards(source, at, page);
    first ??= page.sequence;
    reading.still &&= page.sequence === first;
    for (const [key, value] of page.rows) {
      const kind = ROW_READERS[at.tier][key.charAt(0)];
      if (!kind)
        throw new Error(
          `it has rows of unknown kind ${JSON.stringify(key[0])}; use the servers' release`,
        );
      kind(key, value, reading);
    }
  }
  finishSlot(reading);
  return reading;
}

export function wrongBookkeeping(
  at: SlotName,
  { kind, part, message, expected, effect }: Correction,
): Finding {
  return {
    kind,
    subject: part ? `${part} in ${describeSlot(at)}` : describeSlot(at),
    path: null,
    message,
    async repair(repairer) {
      // Counters have moved on since, with every write.
      if (kind !== 'wrong-usage') return repairer.repairRows(at, { expected, effects: [effect] });
      const { books, still } = await scanSlot(repairer.source, at);
      const now = [...books.corrections()].find((correction) => correction.effect[0] === effect[0]);
      return (
        still &&
        now !== undefined &&
        repairer.repairRows(at, { expected: now.expected, effects: [now.effect] })
      );
    },
  };
}
