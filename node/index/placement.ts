import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { shardsOf } from '../../core/filesystem/shards.ts';
import { MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import * as operations from '../../core/protocol/placement-operations.ts';
import { idInKey, prefixRange } from '../schema/keys.ts';
import { CHILD_ROW, PLACED_ROW } from '../schema/rows.ts';
import type { DirectoryRow } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import type { IndexParts } from './parts.ts';
import { ReshardGate } from './reshard-gate.ts';
import { reshard } from './resharding.ts';
import type { DirectoryTree } from './tree.ts';

const SLASH = Buffer.from('/');
/** The balancer looks at busy directories all the time, and must not take them from their mounts. */
const PLACEMENT_ONLY = { placementOnly: true };

const placementOf = (tree: DirectoryTree, row: DirectoryRow): operations.Placement => ({
  id: row.id,
  shards: shardsOf(row, tree.slotCount),
});

function describe(
  tree: DirectoryTree,
  directory: number | Buffer[],
): operations.DescribedDirectory | null {
  const row = Array.isArray(directory)
    ? directory.reduce(
        (parent, name) => parent && tree.child(parent.id, name),
        tree.find(ROOT_DIRECTORY),
      )
    : tree.find(directory);
  if (!row) return null;
  const ancestors = [...tree.ancestorsOf(row.id)];
  const names = [row.id, ...ancestors].flatMap((id) =>
    id === ROOT_DIRECTORY ? [] : [tree.placeOf(id)?.name as Buffer, SLASH],
  );
  return {
    ...placementOf(tree, row),
    ancestors,
    path: names.length > 0 ? Buffer.concat(names.reverse()) : SLASH,
  };
}

/** A page is full at so many shards, which bounds it however large the directories are. */
function page<Row, Item extends operations.Placement>(
  rows: Iterable<Row>,
  toItem: (row: Row) => Item,
): Item[] {
  const items: Item[] = [];
  let shards = 0;
  for (const row of rows) {
    const item = toItem(row);
    items.push(item);
    shards += item.shards.length;
    if (shards >= MAX_PAGE_ENTRIES) break;
  }
  return items;
}

/** Where directories lie, and changing that. */
export function placementRoutes(parts: IndexParts): Route[] {
  const gate = new ReshardGate(parts.context.environment);
  return [
    gate.route,

    route(operations.describeDirectories, (call, { directories }) =>
      call.run((batch) =>
        directories.map((directory) => describe(parts.tree(batch, PLACEMENT_ONLY), directory)),
      ),
    ),

    route(operations.listPlacedDirectories, (call, { after }) =>
      call.run((batch) => {
        const tree = parts.tree(batch, PLACEMENT_ONLY);
        const rows = batch.range(
          PLACED_ROW.key(after === null ? 0 : after + 1),
          PLACED_ROW.range[1],
        );
        return page(rows, ([key]) => placementOf(tree, tree.ownershipOf(idInKey(key))));
      }),
    ),

    route(operations.listSubdirectories, (call, { directory, after }) =>
      call.run((batch) => {
        const tree = parts.tree(batch, PLACEMENT_ONLY);
        const [prefix, end] = prefixRange(CHILD_ROW.key(directory, Buffer.alloc(0)));
        return page(
          batch.range(after ? `${CHILD_ROW.key(directory, after)}\0` : prefix, end),
          ([key, value]) => ({
            ...placementOf(tree, CHILD_ROW.decode(value)),
            name: Buffer.from(key.slice(prefix.length), 'latin1'),
          }),
        );
      }),
    ),

    route(operations.reshard, (call, args) =>
      parts.coordinator.transact(call, (transaction) =>
        gate.pass(call.primary, () => reshard(transaction, parts.tree(transaction.batch), args)),
      ),
    ),
  ];
}
