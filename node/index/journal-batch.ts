import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { packShards } from '../../core/filesystem/shards.ts';
import type {
  JournalBatch,
  JournaledDirectory,
  JournaledShard,
} from '../../core/protocol/journal-operations.ts';
import { hasNumber, journalEnded } from '../namespace/journal-row.ts';
import { putXattrs } from '../namespace/xattrs.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import type { DirectoryRow, JournalRow } from '../schema/values.ts';
import { checkBatch, type DirectoryMove } from '../transactions/journal-batch.ts';
import { delegateRow, holderOfRow, releaseRow } from './delegated-rows.ts';
import type { DirectoryTree } from './tree.ts';

// The index's part in a batch of a mount's journal.

/** Each directory that was given a place must still hang below the root. */
function checkNoCycle(tree: DirectoryTree, placed: number[]): void {
  const rooted = new Set([ROOT_DIRECTORY]);
  for (const start of placed) {
    const way = new Set<number>();
    for (let at: number | undefined = start; !rooted.has(at); ) {
      way.add(at);
      at = tree.placeOf(at)?.parent;
      checkBatch(at !== undefined && !way.has(at), 'a directory would be inside itself');
    }
    for (const id of way) rooted.add(id);
  }
}

/** A directory gains its first entry just if the batch makes it, and loses it just if it removes it. */
function shardsByFate(
  { shards }: JournalBatch,
  moves: Map<number, DirectoryMove>,
): Map<number, JournaledShard> {
  const fated = new Map<number, JournaledShard>();
  for (const shard of shards.filter(({ fate }) => fate !== 'kept')) {
    checkBatch(moves.has(shard.directory) && !fated.has(shard.directory), 'a shard has no entry');
    fated.set(shard.directory, shard);
  }
  for (const [id, { hadEntry, to }] of moves) {
    const fate = !hadEntry ? 'made' : to ? 'kept' : 'removed';
    checkBatch((fated.get(id)?.fate ?? 'kept') === fate, 'an entry has no shard');
  }
  return fated;
}

export function changeDirectories(
  batch: WriteBatch,
  tree: DirectoryTree,
  journal: JournalRow,
  journaled: JournalBatch,
  moves: Map<number, DirectoryMove>,
): void {
  const { session } = journaled;
  const fated = shardsByFate(journaled, moves);
  const states = new Map(journaled.directories.map((state) => [state.id, state]));

  const newRow = ({ directory: id, slot }: JournaledShard): DirectoryRow => {
    const state = states.get(id);
    checkBatch(
      state && hasNumber(journal, id) && !tree.placeOf(id),
      `directory ${id} is not the journal's own`,
    );
    const shards = packShards(id, [{ start: 0, slot }], tree.slotCount);
    delegateRow(batch, id, session);
    return { ...state, shards, volume: journal.volume, hasXattrs: false };
  };
  const heldRow = (id: number): DirectoryRow => {
    if (holderOfRow(batch, id) !== session) throw journalEnded();
    return tree.ownershipOf(id);
  };
  const changed = (row: DirectoryRow, state: JournaledDirectory | undefined): DirectoryRow => {
    if (!state) return row;
    const { xattrs, acl, defaultAcl, ...fields } = state;
    return {
      ...row,
      ...fields,
      acl,
      defaultAcl,
      hasXattrs: xattrs ? putXattrs(batch, row.id, xattrs) : row.hasXattrs,
    };
  };

  // All leave their places before any takes one, since two may have swapped names.
  const rows = new Map<number, DirectoryRow>();
  for (const id of new Set([...moves.keys(), ...states.keys()])) {
    const shard = fated.get(id);
    rows.set(id, shard?.fate === 'made' ? newRow(shard) : heldRow(id));
    if (shard?.fate === 'removed') {
      const [only] = tree.shardsOf(id);
      checkBatch(only?.slot === shard.slot && shard.shard === 0, 'a shard is not as it says');
      rows.delete(id);
      tree.remove(id);
      releaseRow(batch, id, session);
    } else if (moves.get(id)?.hadEntry) tree.detach(id);
  }
  for (const [id, before] of rows) {
    const row = changed(before, states.get(id));
    const to = moves.get(id)?.to;
    if (to) tree.add(to.parent, to.name, row, row.ctimeNs);
    else tree.update(row, row.ctimeNs);
  }
  checkNoCycle(
    tree,
    [...rows.keys()].filter((id) => moves.has(id)),
  );
}
