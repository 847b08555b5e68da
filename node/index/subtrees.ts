import { DirPathError } from '../../core/errors.ts';
import { SUPERUSER } from '../../core/filesystem/permissions.ts';
import { ROOT_DIRECTORY } from '../../core/filesystem/placement.ts';
import { readDirectories } from '../../core/protocol/listing-operations.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { idKey } from '../schema/keys.ts';
import { CHILD_ROW, PARENT_ROW } from '../schema/rows.ts';
import type { DirectoryRow } from '../schema/values.ts';
import { type Route, route } from '../service/service.ts';
import { holderOfRow } from './delegated-rows.ts';
import type { IndexParts } from './parts.ts';

/** Up to `limit` rows, depth first. It does not go below a delegated directory. */
function descend(batch: WriteBatch, tops: Iterable<DirectoryRow>, limit: number): DirectoryRow[] {
  const rows: DirectoryRow[] = [];
  const visit = (row: DirectoryRow): void => {
    if (rows.length === limit || holderOfRow(batch, row.id) !== undefined) return;
    if (rows.push(row) === limit) return;
    for (const { value } of batch.first(CHILD_ROW, limit - rows.length, idKey(row.id)))
      visit(value);
  };
  for (const row of tops) {
    visit(row);
    if (rows.length === limit) break;
  }
  return rows;
}

/** Reads the directories that a mount's walk is about to come to. */
export function subtreeRoutes(parts: IndexParts): Route[] {
  const { leases } = parts.context.host;
  return [
    route(readDirectories, ({ claims, run }, { ids, limit }) =>
      run((batch) => {
        const { root, user } =
          claims.kind === 'client' ? claims : { root: ROOT_DIRECTORY, user: null };
        if (user) throw new DirPathError('EPERM', 'a key that is tied to a user resolves by path');
        // The rows that it shows this way are checked for a delegation as they are visited.
        const tree = parts.tree(batch, { placementOnly: true });
        function* reachable(): Generator<DirectoryRow> {
          for (const id of ids) {
            const row = tree.find(id);
            if (row && tree.isWithin(id, root)) yield row;
          }
        }
        // A directory leaves the key's root with any above it, but nothing leaves a volume.
        const isClosed = root === ROOT_DIRECTORY || tree.find(root)?.volume === root;
        const pathTo = (id: number): number[] => {
          const above = isClosed || id === root ? [] : [...tree.ancestorsOf(id)];
          return [id, ...above.slice(0, above.indexOf(root))];
        };
        const found = descend(batch, reachable(), limit)
          .map((row) => ({ row, topics: pathTo(row.id).map((id) => PARENT_ROW.key(id)) }))
          .filter(({ topics }) => leases.areQuiet(topics, { isCheap: true }));
        batch.dependencies = found.flatMap(({ topics }) => topics);
        return found.map(({ row, topics }) => ({
          value: parts.describe(claims, SUPERUSER, row),
          topics,
        }));
      }),
    ),
  ];
}
