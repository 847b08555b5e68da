import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode } from '../../core/errors.ts';
import { MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import type { ListedEntry } from '../../core/protocol/mds-operations.ts';
import type { Attributes, EntryType } from '../../core/protocol/values.ts';
import { listEntries } from '../cluster/list-entries.ts';
import { pathIn } from './paths.ts';
import type { Walker } from './walker.ts';

const PARALLEL_STATS = 32;

export interface DirectoryEntry {
  name: Buffer;
  type: EntryType;
  /** Present if they were asked for. Those of a symbolic link are its own. */
  attributes?: Attributes;
}

export interface Page {
  entries: DirectoryEntry[];
  /**
   * Pass it back for the next page; null after the last. It stays valid whatever happens to the
   * directory.
   */
  cursor: string | null;
}

export interface PageOptions {
  attributes?: boolean;
  cursor?: string | null;
  /** At most, and by default, 1,024. */
  limit?: number;
}

/**
 * For an entry whose attributes are not beside it. Undefined if the name has gone since it was
 * listed.
 */
async function fetchAttributes(
  walker: Walker,
  directory: number,
  entry: ListedEntry,
): Promise<Attributes | undefined> {
  const byName = (): Promise<Attributes> =>
    walker.exact.restarting(async (exact) =>
      exact.attributes(await exact.node(pathIn(directory, entry.name), false)),
    );
  try {
    if (!entry.grant) return await byName();
    return await walker.complete({ id: entry.id, grant: entry.grant, directory }, 0).then(
      (file) => file.attributes,
      (error) => (hasCode(error, 'ESTALE') ? byName() : Promise.reject(error)),
    );
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

export async function listPage(
  walker: Walker,
  directory: Directory,
  options: PageOptions,
): Promise<Page> {
  const { attributes: withAttributes = false, limit = MAX_PAGE_ENTRIES } = options;
  const cursor = options.cursor ? Buffer.from(options.cursor, 'base64url') : null;
  const page = await listEntries(walker.cluster, directory, { cursor, limit, withAttributes });
  const elsewhere = withAttributes ? page.entries.filter((entry) => !entry.attributes) : [];
  await forEachParallel(elsewhere, PARALLEL_STATS, async (entry) => {
    entry.attributes = await fetchAttributes(walker, directory.id, entry);
  });
  const entries = page.entries.flatMap(({ name, type, attributes }): DirectoryEntry[] => {
    if (!withAttributes) return [{ name, type }];
    return attributes ? [{ name, type: attributes.type, attributes }] : [];
  });
  return { entries, cursor: page.cursor?.toString('base64url') ?? null };
}

/**
 * Every page of a directory, with the directory's current grant. It goes by the id, so a rename
 * meanwhile does not matter. `first` saves resolving the directory for the first page.
 */
export async function* pagesOf(
  walker: Walker,
  id: number,
  { attributes, first }: { attributes: boolean; first?: Directory },
): AsyncGenerator<{ page: Page; directory: Directory }> {
  let known = first;
  let cursor: string | null = null;
  do {
    const options: PageOptions = { attributes, cursor };
    const step = await walker.restarting(async (current) => {
      const resolving = known ?? current.directory(pathIn(id));
      known = undefined;
      const directory = await resolving;
      return { page: await listPage(walker, directory, options), directory };
    });
    cursor = step.page.cursor;
    yield step;
  } while (cursor !== null);
}
