import { DirPathError } from '../../core/errors.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';
import { type Access, list } from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { truncate } from './contents.ts';
import type { ParsedPath } from './paths.ts';
import { grantOf, isFile, type Walker } from './walker.ts';

export const DEFAULT_FILE_MODE = 0o644;

export interface OpenOptions {
  /** On by default. */
  read?: boolean;
  write?: boolean;
  /** Creates the file if it is missing. */
  create?: boolean;
  /** Creates the file, and fails with `EEXIST` if the name is taken. */
  exclusive?: boolean;
  /** Empties the file. Needs `write`. */
  truncate?: boolean;
  /** For a new file; 0o644 by default. No umask applies. */
  mode?: number;
}

/**
 * A new file starts out with `data`, which must fit inline. With `withData`, a small file may come
 * with its bytes.
 */
export async function openFile(
  walker: Walker,
  path: ParsedPath,
  options: OpenOptions & { withData?: boolean },
  data: Buffer = Buffer.alloc(0),
): Promise<{ file: Granted; created: boolean; data: Buffer | undefined }> {
  const { read = true, write = false, exclusive = false, mode = DEFAULT_FILE_MODE } = options;
  if (options.truncate && !write) throw new DirPathError('EINVAL', '`truncate` needs `write`');
  const access = ((read ? READ : 0) | (write ? WRITE : 0)) as Access;
  const { file: node, created } =
    options.create || exclusive
      ? await walker.create(path, access, { mode, exclusive, data })
      : { file: await walker.node(path, true, access, options.withData), created: false };
  if (!isFile(node)) {
    // Linux refuses an unreadable directory first, and only the servers know which user the key
    // stands for.
    if (access === READ)
      await walker.cluster.call(list, {
        directory: walker.cluster.locate(node, 0),
        cursor: null,
        limit: 1,
        withAttributes: false,
      });
    throw new DirPathError('EISDIR');
  }
  if (node.attributes.type !== 'file')
    throw new DirPathError('ENOTSUP', 'a fifo, socket or device opens only through a mount');
  const file = grantOf(node);
  if (options.truncate && !created) await truncate(walker.cluster, file, 0);
  return { file, created, data: node.data };
}
