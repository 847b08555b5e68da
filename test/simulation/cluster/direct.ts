import { crc32 } from 'node:zlib';
import { parsePath } from '../../../client/files/paths.ts';
import { Walker } from '../../../client/files/walker.ts';
import { READ, WRITE } from '../../../core/filesystem/permissions.ts';
import { MAX_FILE_BYTES } from '../../../core/limits.ts';
import {
  type Access,
  allocateChunks,
  commitChunks,
  readLayout,
} from '../../../core/protocol/mds-operations.ts';
import { putChunk, readChunk } from '../../../core/protocol/osd-operations.ts';
import { type Lock, MAX_LOCK_OFFSET } from '../../../core/protocol/session-operations.ts';
import type { Granted } from '../../../core/protocol/values.ts';
import type { Session } from './cluster.ts';

// For the calls that a mount makes, and the library does not offer.

export const WHOLE_FILE: Lock = {
  owner: 'a',
  family: 'posix',
  type: 'write',
  start: 0,
  end: MAX_LOCK_OFFSET,
  pid: 1,
};

/** A file comes open for reading and writing. */
export async function grantAt({ cluster }: Session, path: string): Promise<Granted> {
  const { id, grant } = await new Walker(
    cluster,
    { uid: 0, gid: 0, groups: [] },
    'none',
  ).restarting((walker) => walker.node(parsePath(path), true, (READ | WRITE) as Access));
  return { id, grant };
}

/** As the first release writes: always a chunk of its own, however few the bytes. */
export function writeAsReleased(
  { cluster }: Session,
  file: Granted,
  offset: number,
  data: Buffer,
): Promise<void> {
  const write = async (): Promise<void> => {
    const session = await cluster.session.id();
    const [chunk] = (await cluster.call(allocateChunks, { file, session, count: 1 })) as [Granted];
    await cluster.call(putChunk, { chunk, data, crc32: crc32(data) });
    const chunks = [{ id: chunk.id, length: data.length }];
    await cluster.call(commitChunks, { file, offset, chunks });
  };
  return cluster.restarting(
    async (attempt) => {
      if (attempt > 0) await cluster.session.renew();
      await write();
    },
    ['EKEYEXPIRED'],
  );
}

/** As the first release reads, which knows nothing of staged bytes: as much as one layout covers. */
export function readAsReleased(
  { cluster }: Session,
  file: Granted,
  offset: number,
): Promise<Buffer> {
  const read = async (): Promise<Buffer> => {
    const layout = await cluster.call(readLayout, {
      file,
      offset,
      length: MAX_FILE_BYTES - offset,
    });
    const bytes = Buffer.concat([layout.inline], layout.end - offset);
    for (const { chunk: id, grant, chunkOffset, start, length } of layout.extents) {
      const part = await cluster.call(readChunk, {
        chunk: { id, grant },
        offset: chunkOffset,
        length,
      });
      part.copy(bytes, start - offset);
    }
    return bytes;
  };
  return cluster.restarting(read, ['ENOENT']);
}
