import { DirPathError, hasCode } from '../../core/errors.ts';
import { connect } from '../library/connect.ts';
import type { Publication } from './requests.ts';

const TIMEOUT_MS = 20_000;
/** Setgid, so that all that is made below inherits the group, and every right for that group. */
const GROUP_BITS = 0o2070;

/**
 * Checks that the key reaches the volume, and gives its top directory, and nothing else, to the
 * pod's `fsGroup`.
 */
export async function prepareRoot({ connection, readOnly, group }: Publication): Promise<void> {
  const client = await connect(connection, { user: { uid: 0, gid: 0 }, timeoutMs: TIMEOUT_MS });
  try {
    const { gid, mode } = await client.stat('/');
    if (readOnly || group === undefined) return;
    if (gid !== group) await client.chown('/', { gid: group });
    if ((mode & GROUP_BITS) !== GROUP_BITS) await client.chmod('/', mode | GROUP_BITS);
  } catch (error) {
    throw hasCode(error, 'ENOENT')
      ? new DirPathError('EIO', "the volume's directory has been deleted")
      : error;
  } finally {
    await client.close();
  }
}
