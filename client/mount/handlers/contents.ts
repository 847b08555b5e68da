import { constants } from 'node:fs';
import { lengthOf } from '../../../core/codec.ts';
import { READ } from '../../../core/filesystem/permissions.ts';
import { INLINE_BYTES, MAX_FILE_BYTES } from '../../../core/limits.ts';
import { type File, type Layout, readLayout } from '../../../core/protocol/mds-operations.ts';
import type { Listing } from '../../cluster/listing.ts';
import { readRange } from '../../files/contents.ts';
import { ScatteredReads } from '../../files/scattered-reads.ts';
import { SMALL_FILE_BYTES } from '../../files/small-files.ts';
import { numberReply } from '../kernel/replies.ts';
import { type Handlers, numberAt, Refusal } from '../kernel/request.ts';
import type { Handle } from '../state/file-inode.ts';
import type { MountParts } from '../state/parts.ts';
import { prepareWrite } from '../state/privileges.ts';
import { ReadAhead } from '../state/read-ahead.ts';

const WRITE_HEADER_BYTES = 40;
const FROM_MAPPING = 1;
const KILL_PRIVILEGES = 4;
const SYNCHRONOUS = constants.O_DSYNC | constants.O_DIRECT;
const SEEK_DATA = 3;
/** How many entries are looked at for files to fetch along with one. */
const MAX_NEIGHBOURS = 512;

/**
 * The first offset with data, or without, in a layout that starts at `from`. Its end if there is
 * none.
 */
function seekIn({ inline, extents, end }: Layout, from: number, wantsData: boolean): number {
  if (wantsData) return inline.length > 0 ? from : (extents[0]?.start ?? end);
  let at = from + inline.length;
  for (const { start, length } of extents) if (start <= at) at = Math.max(at, start + length);
  return at;
}

export function contentHandlers(parts: MountParts): Handlers {
  const { cluster, handles, inodes, smallFiles, pages } = parts;

  function* unreadAround(listing: Listing, hash: number): Generator<File> {
    for (const file of listing.filesAround(hash, MAX_NEIGHBOURS))
      if (!inodes.hasPages(file)) yield file;
  }

  /** Undefined unless it is a small file of a directory whose listing the cache has. */
  async function readListed(
    { inode }: Handle,
    offset: number,
    length: number,
  ): Promise<Buffer | undefined> {
    const listed = await inode.listed();
    if (!listed || listed.file.attributes.size > SMALL_FILE_BYTES) return undefined;
    const { file, listing, hash } = listed;
    return smallFiles.read(file, offset, length, unreadAround(listing, hash));
  }

  async function read(handle: Handle, offset: number, length: number): Promise<Buffer | Buffer[]> {
    const { inode, file } = handle;
    const unstored = inode.local?.data;
    if (unstored) return unstored.subarray(offset, offset + length);
    await inode.settle();
    // At this level a writer does not wait for our lease to end, but a lock must still show what it
    // protects.
    if (cluster.consistency === 'timeout' && cluster.session.hasLocks(file.id))
      return readRange(cluster, file, offset, length, 'none');
    const listed = await readListed(handle, offset, length);
    if (listed) return listed;
    if (inode.last.size <= INLINE_BYTES) {
      parts.smallReadAt = cluster.environment.clock.monotonicMs();
      return (
        inode.cached()?.file.data?.subarray(offset, offset + length) ??
        readRange(cluster, file, offset, length)
      );
    }
    // Leaving out the directory sends the read to the primary. A reader may be behind the version
    // that the block is kept under.
    handle.readAhead ??= new ReadAhead((...range) =>
      readRange(cluster, { id: file.id, grant: file.grant }, ...range, 'none'),
    );
    if (!handle.readAhead.follows(offset, length)) {
      handle.scatteredReads ??= new ScatteredReads(cluster, file);
      return handle.scatteredReads.read(offset, length, inode.last.version);
    }
    const { version, attributes } = (await inode.current()).file;
    // The journal's version may include an append that the servers do not have yet.
    await inode.settle();
    return handle.readAhead.read(offset, length, version, attributes.size);
  }

  /** Buffered writes stay buffered unless they bear on the result. A database mixes the two. */
  async function readAfterWrites(
    handle: Handle,
    offset: number,
    length: number,
  ): Promise<Buffer[]> {
    if (handle.inode.isDirtyOnlyOutside(offset, offset + length)) {
      const pieces = [await read(handle, offset, length)].flat();
      // A write further on may have moved the end of the file.
      if (lengthOf(pieces) === length) return pieces;
    }
    await handle.inode.flush();
    return [await read(handle, offset, length)].flat();
  }

  return {
    async read({ body }) {
      const handle = handles.get(numberAt(body, 0));
      const offset = numberAt(body, 8);
      const length = body.readUInt32LE(16);
      if (offset >= MAX_FILE_BYTES) return undefined;
      const pieces = await readAfterWrites(handle, offset, length);
      const { last } = handle.inode;
      // The kernel takes a short read for the end of the file.
      if (lengthOf(pieces) < length) last.size = Math.min(last.size, offset + lengthOf(pieces));
      parts.traffic.readBytes += lengthOf(pieces);
      return () => pieces;
    },

    async write({ body }) {
      const handle = handles.get(numberAt(body, 0));
      const { inode, file } = handle;
      const offset = numberAt(body, 8);
      const how = body.readUInt32LE(20);
      const flags = body.readUInt32LE(32);
      const data = body.subarray(WRITE_HEADER_BYTES, WRITE_HEADER_BYTES + body.readUInt32LE(16));
      if (offset + data.length > MAX_FILE_BYTES) throw new Refusal('EFBIG');
      await prepareWrite(parts, handle, { dropsPrivileges: (how & KILL_PRIVILEGES) !== 0 });
      const appends = !(how & FROM_MAPPING) && (flags & constants.O_APPEND) !== 0;
      const synchronous = (flags & SYNCHRONOUS) !== 0;

      inode.reaches(offset + data.length);
      await inode.writeBack.write({ file, offset, appends, data }, { synchronous });
      if (handle.direct && !(how & FROM_MAPPING)) await pages.afterDirectWrite(inode);
      parts.traffic.writtenBytes += data.length;
      return () => numberReply(data.length);
    },

    async lseek({ body }) {
      const { inode } = handles.get(numberAt(body, 0));
      const wantsData = body.readUInt32LE(16) === SEEK_DATA;
      await inode.collectMappedWrites();
      const [file] = await Promise.all([inode.grantFor(READ), inode.flush()]);
      await inode.settle();
      let offset = numberAt(body, 8);
      while (offset < MAX_FILE_BYTES) {
        const layout = await cluster.call(readLayout, {
          file,
          offset,
          length: MAX_FILE_BYTES - offset,
        });
        if (offset >= layout.size) break;
        const found = seekIn(layout, offset, wantsData);
        if (found < layout.end || (!wantsData && found === layout.size))
          return () => numberReply(found);
        offset = layout.end;
      }
      throw new Refusal('ENXIO');
    },
  };
}
