import { ROOT_DIRECTORY, slotOfDirectory } from '../../core/filesystem/placement.ts';
import { MAX_SHARDS, packShards, type Shard, shardsOf } from '../../core/filesystem/shards.ts';
import { ENTRY_ROW } from '../schema/rows.ts';
import type { Header, ShardAddress } from '../schema/values.ts';
import type { ReservedRow } from '../transactions/reservations.ts';
import type { Transaction } from '../transactions/transaction.ts';
import type { DirectoryTree } from './tree.ts';

export interface Resharding {
  directory: number;
  shard: Shard;
  action: 'split' | 'merge' | 'move';
  to?: number | undefined;
}

type Range = NonNullable<ReservedRow['range']>;

const later = (a: bigint, b: bigint): bigint => (a > b ? a : b);

/** The header of the range alone, and of what stays behind. */
function divide({ header, from, entries }: Range): { moved: Header; kept: Header } {
  const subdirectories = entries.filter(
    ([, value]) => ENTRY_ROW.decode(value).type === 'directory',
  ).length;
  return {
    moved: { ...header, entries: entries.length, subdirectories },
    kept: {
      ...header,
      entries: header.entries - entries.length,
      subdirectories: header.subdirectories - subdirectories,
      end: from,
    },
  };
}

function join(first: Header, second: Header): Header {
  return {
    entries: first.entries + second.entries,
    subdirectories: first.subdirectories + second.subdirectories,
    atimeNs: later(first.atimeNs, second.atimeNs),
    mtimeNs: later(first.mtimeNs, second.mtimeNs),
    ctimeNs: later(first.ctimeNs, second.ctimeNs),
    end: second.end,
  };
}

/**
 * Splitting, merging and moving are one thing: the top part of a shard's range, or all of it,
 * changes hands.
 */
export function reshard(
  transaction: Transaction,
  tree: DirectoryTree,
  { directory, shard, action, to }: Resharding,
): boolean {
  const row = tree.find(directory);
  const shards = row ? shardsOf(row, tree.slotCount) : [];
  const index = shards.findIndex(
    ({ start, end, slot }) => start === shard.start && end === shard.end && slot === shard.slot,
  );
  const previous = shards[index - 1];
  const slotFor = (start: number): number =>
    to ?? slotOfDirectory(directory, tree.slotCount, start);
  const impossible = {
    split: shards.length === MAX_SHARDS || shard.end - shard.start < 2,
    merge: !previous,
    move:
      slotFor(shard.start) === shard.slot || (directory === ROOT_DIRECTORY && shard.start === 0),
  };
  if (!row || index === -1 || impossible[action] || (to ?? 0) >= tree.slotCount) return false;

  const source: ShardAddress = { directory, shard: shard.start, slot: shard.slot };
  const wanted = action === 'split' ? Math.ceil((shard.start + shard.end) / 2) : shard.start;
  transaction.need({ kind: 'shard', ...source });
  const range = transaction.read({ kind: 'range', ...source, from: wanted });
  if (!range || (action !== 'split' && range.from !== wanted)) return false;

  const target: ShardAddress =
    action === 'merge' && previous
      ? { directory, shard: previous.start, slot: previous.slot }
      : { directory, shard: range.from, slot: slotFor(range.from) };
  let existing = transaction.read({ kind: 'shard', ...target });
  // The header that a merge adds to is final only once the transactions in that shard have ended.
  if (existing)
    existing =
      transaction.read({ kind: 'range', ...target, from: existing.end - 1 })?.header ?? null;
  if ((existing !== null) !== (action === 'merge')) return false;

  const { moved, kept } = divide(range);
  // An entry's key does not name its shard, so within one slot nothing has to move.
  const travels = source.slot !== target.slot;
  const leaving = travels ? { leaving: [range.from, shard.end] as [number, number] } : {};
  transaction.change({
    kind: 'shard',
    ...source,
    header: action === 'split' ? kept : null,
    ...leaving,
  });
  transaction.change({
    kind: 'shard',
    ...target,
    header: existing ? join(existing, moved) : moved,
    arriving: travels ? range.entries : [],
  });

  const others = shards.filter((_, at) => at !== index || action === 'split');
  const added = action === 'merge' ? [] : [{ start: target.shard, slot: target.slot }];
  tree.update(
    { ...row, shards: packShards(directory, [...others, ...added], tree.slotCount) },
    row.ctimeNs,
  );
  return true;
}
