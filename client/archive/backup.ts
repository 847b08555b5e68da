import { withSnapshot } from '../../core/admin/snapshot.ts';
import { type Acls, aclOf, READ } from '../../core/filesystem/permissions.ts';
import { CHUNK_BYTES, KiB, MAX_FILE_BYTES, MAX_PAGE_ENTRIES } from '../../core/limits.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import { readChunk } from '../../core/protocol/osd-operations.ts';
import type { Attributes, Granted } from '../../core/protocol/values.ts';
import { volumeUsage } from '../../core/protocol/volume-operations.ts';
import { getXattrs, type Xattr } from '../../core/protocol/xattr-operations.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { listEntries } from '../cluster/list-entries.ts';
import { joinPath, parsePath, pathIn } from '../files/paths.ts';
import type { Walker } from '../files/walker.ts';
import { DirectoryRef, rootWalker } from './directory-ref.ts';
import {
  type ArchiveRecord,
  MAX_PIECES,
  type Piece,
  type RecordOf,
  type Totals,
  writeArchive,
} from './format.ts';
import { failingAt } from './path-failure.ts';

const ENTRIES_AHEAD = 32;
const EXTENTS_AHEAD = 8;
/** A file up to this size is fetched ahead of its turn. */
const SMALL_BYTES = 256 * KiB;

/** Yields the results in the order of the items, and keeps up to `width` fetches under way. */
async function* inOrder<T, R>(
  items: T[],
  width: number,
  fetch: (item: T) => Promise<R>,
): AsyncGenerator<R> {
  const ahead: Promise<R>[] = [];
  for (const item of items) {
    const fetching = fetch(item);
    fetching.catch(() => {});
    ahead.push(fetching);
    if (ahead.length === width) yield await (ahead.shift() as Promise<R>);
  }
  for (const fetching of ahead) yield await fetching;
}

/** A file's bytes without its holes. */
async function* piecesOf(cluster: Cluster, file: Granted): AsyncGenerator<Piece> {
  const layoutFrom = (offset: number, length = MAX_FILE_BYTES): Promise<mds.Layout> =>
    cluster.call(mds.readLayout, { file, offset, length });
  // A slow reader of the archive can make a chunk's grant run out before its turn.
  const fetch = (listed: mds.Layout['extents'][number]): Promise<Piece> =>
    cluster.restarting(async (attempt) => {
      const renewed = attempt === 0 ? undefined : await layoutFrom(listed.start, listed.length);
      const { chunk, grant, chunkOffset, start, length } = renewed?.extents[0] ?? listed;
      return [
        start,
        await cluster.call(readChunk, { chunk: { id: chunk, grant }, offset: chunkOffset, length }),
      ];
    });
  for (let offset = 0; ; ) {
    const { size, end, inline, extents } = await layoutFrom(offset);
    if (inline.length > 0) yield [offset, inline];
    yield* inOrder(extents, EXTENTS_AHEAD, fetch);
    if (end >= size) return;
    offset = end;
  }
}

/** At least one batch, each of up to a chunk's bytes. */
async function* batchesOf(
  all: AsyncIterable<Piece> | Piece[],
): AsyncGenerator<{ pieces: Piece[]; more: boolean }> {
  let pieces: Piece[] = [];
  let bytes: number = 0;
  for await (const piece of all) {
    if (bytes + piece[1].length > CHUNK_BYTES || pieces.length === MAX_PIECES) {
      yield { pieces, more: true };
      pieces = [];
      bytes = 0;
    }
    pieces.push(piece);
    bytes += piece[1].length;
  }
  yield { pieces, more: false };
}

const metadataOf = (
  { mode, uid, gid, atimeNs, mtimeNs }: Attributes,
  xattrs: Xattr[],
  { acl }: Acls,
) => ({
  mode,
  uid,
  gid,
  atimeNs,
  mtimeNs,
  xattrs,
  acl: aclOf({ mode, acl }, 'access'),
});

/** What has been fetched of an entry, and is written out when its turn comes. */
type Fetched = () => AsyncGenerator<ArchiveRecord>;

interface Visit {
  directory: DirectoryRef;
  path: Buffer;
  inVolume: boolean;
}

interface FetchedDirectory {
  record: RecordOf<'directory'>;
  visit: Visit;
}

/** Turns the tree of a snapshot into archive records, depth first. */
class TreeReader {
  readonly #cluster: Cluster;
  readonly #walker: Walker;
  /**
   * The files with several names that have been written, and how many of those are still to come.
   */
  readonly #linked = new Map<number, number>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#walker = rootWalker(cluster);
  }

  async *records(atMs: number): AsyncGenerator<ArchiveRecord> {
    yield { kind: 'start', atMs };
    const { record, visit: root } = await this.#directory(
      await this.#walker.directory(parsePath('/')),
      null,
    );
    yield record;
    // A stack of its own, since generators nested 4,096 deep would overflow the engine's.
    const open = [this.#entries(root)];
    for (let top = open.at(-1); top; top = open.at(-1)) {
      const { done, value } = await top.next();
      if (done) open.pop();
      else if ('kind' in value) yield value;
      else open.push(this.#entries(value));
    }
    yield { kind: 'end' };
  }

  async *#entries(parent: Visit): AsyncGenerator<ArchiveRecord | Visit> {
    let cursor: Buffer | null = null;
    do {
      const options = { cursor, limit: MAX_PAGE_ENTRIES, withAttributes: false, withGrants: true };
      const page: Awaited<ReturnType<typeof listEntries>> = await parent.directory
        .use((directory) => listEntries(this.#cluster, directory, options))
        .catch(failingAt('back up', parent.path));
      const fetch = async (
        entry: mds.ListedEntry,
      ): Promise<{ path: Buffer; fetched: Fetched | FetchedDirectory }> => {
        const path = joinPath(parent.path, entry.name);
        try {
          if (entry.type !== 'directory') return { path, fetched: await this.#file(entry) };
          const found = await this.#walker.directory(pathIn(parent.directory.id, entry.name));
          return { path, fetched: await this.#directory(found, entry.name, parent) };
        } catch (error) {
          return failingAt('back up', path)(error);
        }
      };
      for await (const { path, fetched } of inOrder(page.entries, ENTRIES_AHEAD, fetch)) {
        try {
          yield* typeof fetched === 'function' ? fetched() : [fetched.record, fetched.visit];
        } catch (error) {
          return failingAt('back up', path)(error);
        }
      }
      cursor = page.cursor;
    } while (cursor !== null);
    yield { kind: 'leave' };
  }

  async #directory(
    found: Directory,
    name: Buffer | null,
    parent?: Visit,
  ): Promise<FetchedDirectory> {
    const granted = { id: found.id, grant: found.grant };
    const [attributes, xattrs, volume] = await Promise.all([
      this.#walker.attributes(found),
      found.hasXattrs ? this.#cluster.call(getXattrs.directory, { node: granted }) : [],
      parent?.inVolume ? null : this.#cluster.call(volumeUsage, { directory: granted }),
    ]);
    const visit = {
      directory: new DirectoryRef(this.#walker, found),
      path: parent && name ? joinPath(parent.path, name) : Buffer.from('/'),
      inVolume: Boolean(parent?.inVolume || volume),
    };
    const record: RecordOf<'directory'> = {
      kind: 'directory',
      name,
      limitBytes: volume?.limitBytes ?? null,
      defaultAcl: found.defaultAcl,
      ...metadataOf(attributes, xattrs, found),
    };
    return { record, visit };
  }

  async #file({ id, name, grant }: mds.ListedEntry): Promise<Fetched> {
    const cluster = this.#cluster;
    const opened = await cluster.call(mds.open, {
      file: { id, grant: grant as Buffer },
      access: READ,
    });
    const file = { id, grant: opened.grant };
    const { attributes, target } = opened;
    const { type, size, device, nlink, allocatedBytes } = attributes;
    const xattrs = opened.hasXattrs ? await cluster.call(getXattrs.file, { node: file }) : [];
    const fetched: Piece[] = [];
    const isSmall = allocatedBytes <= SMALL_BYTES;
    if (type === 'file' && isSmall && allocatedBytes > 0)
      for await (const piece of piecesOf(cluster, file)) fetched.push(piece);
    const linked = this.#linked;

    return async function* () {
      const namesLeft = linked.get(id);
      if (namesLeft === 1) linked.delete(id);
      else if (namesLeft || nlink > 1) linked.set(id, (namesLeft ?? nlink) - 1);
      if (namesLeft) return yield { kind: 'link', name, to: id };
      const links: [number, number] | null = nlink > 1 ? [id, nlink - 1] : null;
      const node = { name, linked: links, ...metadataOf(attributes, xattrs, opened) };
      if (type === 'symlink') return yield { kind: 'symlink', target: target as Buffer, ...node };
      if (type !== 'file' && type !== 'directory')
        return yield { kind: 'special', type, device, ...node };
      let isFirst = true;
      for await (const batch of batchesOf(isSmall ? fetched : piecesOf(cluster, file))) {
        yield isFirst ? { kind: 'file', size, ...node, ...batch } : { kind: 'data', ...batch };
        isFirst = false;
      }
    };
  }
}

/**
 * Gives `store` an archive of a snapshot of a cluster that may be in use. The backup is recorded as
 * a success once `store` has resolved. From here on the connection reads that snapshot, so it must
 * not have cached any file of the present.
 */
export function backup(
  cluster: Cluster,
  totals: Totals,
  store: (archive: AsyncIterable<Buffer>) => Promise<void>,
): Promise<void> {
  return withSnapshot(cluster, 'backup', ({ atMs }) => {
    cluster.atMs = atMs;
    return store(writeArchive(new TreeReader(cluster).records(atMs), totals));
  });
}
