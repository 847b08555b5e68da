import { DirPathError } from '../../core/errors.ts';
import { open } from '../../core/protocol/mds-operations.ts';
import type { Attributes, Granted } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { readRange, truncate, writeRange } from '../files/contents.ts';
import { toBuffer } from '../files/paths.ts';

/**
 * An open file. It stays usable until it is closed, whoever renames or removes the file meanwhile.
 */
export interface FileHandle {
  /** Fewer bytes than `length` only at the end of the file. */
  read(offset: number, length: number): Promise<Buffer>;
  /** Durable once it resolves, and atomic up to 64 MiB. Leave `data` unchanged until then. */
  write(offset: number, data: string | Uint8Array): Promise<void>;
  /** Like `write`, at the end of the file as it is when the bytes are committed. */
  append(data: string | Uint8Array): Promise<void>;
  truncate(size: number): Promise<void>;
  stat(): Promise<Attributes>;
  close(): Promise<void>;
}

export function fileHandle(cluster: Cluster, granted: Granted, writable: boolean): FileHandle {
  const release = cluster.session.keepOpen(granted);
  let closed = false;
  const file = (): Granted => {
    if (closed) throw new DirPathError('EBADF', 'the file is closed');
    return granted;
  };
  // Servers check this too, but an empty write never reaches one.
  const fileToWrite = (): Granted => {
    if (!writable) throw new DirPathError('EBADF', 'the file is not open for writing');
    return file();
  };
  return {
    read: async (offset, length) => readRange(cluster, file(), offset, length),
    write: async (offset, data) =>
      writeRange(cluster, fileToWrite(), offset ?? Number.NaN, toBuffer(data)),
    append: async (data) => writeRange(cluster, fileToWrite(), null, toBuffer(data)),
    truncate: async (size) => truncate(cluster, file(), size),
    stat: async () => (await cluster.call(open, { file: file(), access: 0 })).attributes,
    async close() {
      if (!closed) release();
      closed = true;
    },
  };
}
