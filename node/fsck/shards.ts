import { ROOT_DIRECTORY, slotOfDirectory } from '../../core/filesystem/placement.ts';
import {
  HASH_END,
  packShards,
  type Shard,
  type Sharded,
  shardOfHash,
  shardsOf,
} from '../../core/filesystem/shards.ts';
import { readRow, readRows } from '../inspection/source.ts';
import * as records from '../namespace/records.ts';
import { entryRange, nameInKey } from '../schema/key-parts.ts';
import { ENTRY_ROW, HEADER_ROW } from '../schema/rows.ts';
import type { Header } from '../schema/values.ts';
import type { DirectoryEvidence, FoundHeader } from './evidence.ts';
import type { DirectoryFinding } from './findings.ts';
import { mdsSlot, type Repairer } from './repairer.ts';

// Where the index and the MDSs disagree on a directory's shards, the index is right: it decided
// every reshard.

type Counts = Pick<Header, 'entries' | 'subdirectories'>;

/** For a directory whose row is lost. */
export function shardsByHeaders(
  id: number,
  headers: FoundHeader[],
  slotCount: number,
): Buffer | null {
  const slots = new Map([[0, slotOfDirectory(id, slotCount)]]);
  for (const { start, slot } of headers) slots.set(start, slot);
  return packShards(
    id,
    Array.from(slots, ([start, slot]) => ({ start, slot })),
    slotCount,
  );
}

export function removeHeader(
  repairer: Repairer,
  id: number,
  { slot, start, value }: FoundHeader,
): Promise<boolean> {
  const key = HEADER_ROW.key(id, start);
  return repairer.repairRows(mdsSlot(slot), { expected: [[key, value]], effects: [[key, null]] });
}

function judgeHeader(
  id: number,
  shard: Shard,
  counts: Counts,
  found: FoundHeader | undefined,
): DirectoryFinding | undefined {
  const isImplied = id === ROOT_DIRECTORY && shard.start === 0;
  const known = found
    ? HEADER_ROW.decode(found.value)
    : isImplied
      ? records.emptyHeader(0n)
      : undefined;
  const { entries, subdirectories } = counts;
  const countsAgree = known?.entries === entries && known.subdirectories === subdirectories;
  if (countsAgree && known.end === shard.end) return undefined;
  const key = HEADER_ROW.key(id, shard.start);
  const repair = (repairer: Repairer): Promise<boolean> => {
    const header = { ...(known ?? records.emptyHeader(repairer.nowNs)), ...counts, end: shard.end };
    return repairer.repairRows(mdsSlot(shard.slot), {
      expected: [[key, found?.value ?? null]],
      effects: [[key, HEADER_ROW.encode(header)]],
    });
  };
  if (!known) {
    const message = `its header is lost, and perhaps entries with it; ${entries} are left`;
    return { kind: 'missing-header', message, repair };
  }
  const message = countsAgree
    ? `its hashes end at ${shard.end}, but its header says ${known.end}`
    : `it has ${entries} entries and ${subdirectories} subdirectories, but its header says ${known.entries} and ${known.subdirectories}`;
  return { kind: 'wrong-header', message, repair };
}

/** The copy comes first. If its name is taken, what the entry names turns up as an orphan. */
async function bringHome(repairer: Repairer, directory: number, slot: number): Promise<boolean> {
  const at = mdsSlot(slot);
  let changed = false;
  for (const [key, value] of await readRows(
    repairer.source,
    at,
    ...entryRange(directory, 0, HASH_END),
  )) {
    const name = nameInKey(key);
    const home = await repairer.shardOf(directory, name);
    if (home.slot === slot) continue;
    await repairer.addName({ directory, name, entry: ENTRY_ROW.decode(value) });
    if (!(await readRow(repairer.source, mdsSlot(home.slot), key))) continue;
    const stray = { directory, name };
    if (
      await repairer.repairRows(at, {
        expected: [[key, value]],
        stray,
        effects: [[key, null]],
        addedEntries: -1,
      })
    )
      changed = true;
  }
  return changed;
}

export function judgeShards(
  row: Sharded,
  directory: DirectoryEvidence,
  slotCount: number,
): DirectoryFinding[] {
  const { id } = row;
  const counts = new Map<number, Counts>();
  const misplaced = new Map<number, number>();
  for (const { slot, hash, isDirectory } of directory.entries) {
    const shard = shardOfHash(row, hash, slotCount);
    if (shard.slot !== slot) {
      misplaced.set(slot, (misplaced.get(slot) ?? 0) + 1);
      continue;
    }
    const count = counts.get(shard.start) ?? { entries: 0, subdirectories: 0 };
    counts.set(shard.start, count);
    count.entries++;
    count.subdirectories += Number(isDirectory);
  }

  const unlisted = new Map(
    directory.headers.map((header) => [`${header.slot} ${header.start}`, header]),
  );
  const findings: DirectoryFinding[] = [];
  for (const shard of shardsOf(row, slotCount)) {
    const name = `${shard.slot} ${shard.start}`;
    const count = counts.get(shard.start) ?? { entries: 0, subdirectories: 0 };
    const finding = judgeHeader(id, shard, count, unlisted.get(name));
    unlisted.delete(name);
    if (finding) findings.push(row.shards ? { ...finding, part: `shard ${shard.start}` } : finding);
  }
  for (const header of unlisted.values()) {
    findings.push({
      kind: 'stray-shard',
      part: `shard ${header.start} in mds slot ${header.slot}`,
      message: 'the index does not have this shard there',
      repair: (repairer) => removeHeader(repairer, id, header),
    });
  }
  for (const [slot, count] of misplaced) {
    findings.push({
      kind: 'misplaced-entries',
      part: `mds slot ${slot}`,
      message: `${count} of its entries are in a slot where nobody looks for them`,
      repair: (repairer) => bringHome(repairer, id, slot),
    });
  }
  return findings;
}
