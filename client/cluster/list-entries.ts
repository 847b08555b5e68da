import { DirPathError } from '../../core/errors.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { ListedEntry } from '../../core/protocol/mds-operations.ts';
import { list } from '../../core/protocol/mds-operations.ts';
import type { Cluster } from './cluster.ts';

/** The next entries as the servers give them. Only the last page can be empty. */
export async function listEntries(
  cluster: Cluster,
  directory: Directory,
  options: { cursor: Buffer | null; limit: number; withAttributes: boolean; withGrants?: boolean },
): Promise<{ entries: ListedEntry[]; cursor: Buffer | null }> {
  let { cursor } = options;
  for (;;) {
    if (cursor && cursor.length < 4)
      throw new DirPathError('EINVAL', 'that is not a cursor of a listing');
    const page = await cluster.call(list, {
      ...options,
      directory: cluster.locate(directory, cursor?.readUInt32BE() ?? 0),
      cursor,
    });
    cluster.lookups.listed(directory.id, page.entries);
    if (page.entries.length > 0 || !page.cursor) return page;
    cursor = page.cursor;
  }
}
