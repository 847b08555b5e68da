import { DirPathError } from '../../core/errors.ts';
import { type Creator, checkCreate, newOwnership } from '../../core/filesystem/permissions.ts';
import { slotOfNewDirectory } from '../../core/filesystem/placement.ts';
import { packShards } from '../../core/filesystem/shards.ts';
import { mkdirMany } from '../../core/protocol/batch-operations.ts';
import { mkdir } from '../../core/protocol/index-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { takeNumbers } from '../namespace/counter.ts';
import { emptyHeader } from '../namespace/records.ts';
import type { Primary } from '../replica/primary.ts';
import type { DirectoryRow, ShardAddress } from '../schema/values.ts';
import { type Call, type Route, route } from '../service/service.ts';
import { ifOrdinary, type Reservation } from '../transactions/reservations.ts';
import type { Transaction } from '../transactions/transaction.ts';
import type { Name } from '../transactions/unlinking.ts';
import type { IndexParts } from './parts.ts';
import type { DirectoryTree } from './tree.ts';

/**
 * So many neighbours in a batch share a slot, which keeps its participants few. It is less than a
 * journal's run, since nothing says how many files each will get.
 */
const RUN_DIRECTORIES = 8;

/**
 * A directory needs its id before its transaction commits, so ids are set aside ahead of time, this
 * many at once.
 */
const ID_BLOCK = 1024;

function idSource(): (primary: Primary) => Promise<number> {
  let block: { primary: Primary; first: Promise<number>; used: number } | undefined;
  return async (primary) => {
    if (block?.primary !== primary || block.used === ID_BLOCK) {
      block = { primary, first: primary.run((batch) => takeNumbers(batch, ID_BLOCK)), used: 0 };
    }
    const taken = block;
    const offset = taken.used++;
    try {
      return (await taken.first) + offset;
    } catch (error) {
      taken.used = ID_BLOCK;
      throw error;
    }
  };
}

interface NewDirectory extends Name {
  first: ShardAddress;
}

const reservationsOf = ({ entry, first }: NewDirectory): Reservation[] => [
  { kind: 'entry', ...entry },
  { kind: 'shard', ...first },
];

/** It changes nothing unless it succeeds. */
function addDirectory(
  transaction: Transaction,
  tree: DirectoryTree,
  { primary }: Call,
  { parent, entry, first }: NewDirectory,
  { mode, creator }: { mode: number; creator?: Creator | undefined },
): DirectoryRow {
  // Only the tree shows a directory that this very transaction has made.
  if (transaction.entry(entry) || tree.child(parent.id, entry.name))
    throw new DirPathError('EEXIST');
  checkCreate(parent.caller, parent);
  primary.checkSpace();
  const ownership = newOwnership(parent.caller, parent, mode, 'directory', creator);
  const id = first.directory;
  transaction.change({ kind: 'shard', ...first, header: emptyHeader(transaction.batch.nowNs) });
  transaction.change({ kind: 'entry', ...entry, before: null, after: { type: 'directory', id } });
  return tree.add(parent.id, entry.name, {
    id,
    ...ownership,
    shards: packShards(id, [{ start: 0, slot: first.slot }], tree.slotCount),
    volume: parent.volume,
    hasXattrs: false,
  });
}

export function newDirectoryRoutes(parts: IndexParts): Route[] {
  const { coordinator } = parts;
  const newId = idSource();

  /** It gets the slot that the directory `like` would get there. */
  function plan(
    tree: DirectoryTree,
    { claims }: Call,
    { directory, name }: { directory: Granted; name: Buffer },
    { id, like }: { id: number; like: number },
  ): NewDirectory {
    const at = parts.nameIn(tree, claims, directory, name);
    if (tree.child(at.parent.id, name)) throw new DirPathError('EEXIST');
    const slot = slotOfNewDirectory(like, tree.slotCount, parts.pinOver(tree, at.parent.id)?.slots);
    return { ...at, first: { directory: id, shard: 0, slot } };
  }

  return [
    route(mkdir, async (call, args) => {
      const id = await newId(call.primary);
      return coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const planned = plan(tree, call, args, { id, like: id });
        transaction.need(...reservationsOf(planned));
        const row = addDirectory(transaction, tree, call, planned, args);
        return parts.describe(call.claims, planned.parent.caller, row);
      });
    }),

    route(mkdirMany, async (call, { names, mode }) => {
      const ids = await Promise.all(names.map(() => newId(call.primary)));
      return coordinator.transact(call, (transaction) => {
        const tree = parts.tree(transaction.batch);
        const plans = names.map((name, position) => {
          const like = ids[position - (position % RUN_DIRECTORIES)] as number;
          return ifOrdinary(() => plan(tree, call, name, { id: ids[position] as number, like }));
        });
        transaction.need(...plans.flatMap((planned) => (planned ? reservationsOf(planned) : [])));
        const rows = plans.map((planned) =>
          ifOrdinary(() => planned && addDirectory(transaction, tree, call, planned, { mode })),
        );
        return [...rows.keys()].filter((position) => !rows[position]);
      });
    }),
  ];
}
