import { parsePath } from '../../../client/files/paths.ts';
import { Walker } from '../../../client/files/walker.ts';
import { READ, WRITE } from '../../../core/filesystem/permissions.ts';
import type { Access } from '../../../core/protocol/mds-operations.ts';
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
