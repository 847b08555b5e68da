import { join, normalize } from 'node:path';
import { ALLOWED_MOUNT_OPTIONS, isMountOption, SECRET_FIELDS } from '../../core/admin/csi.ts';
import { DirPathError } from '../../core/errors.ts';
import { type ConnectionFile, parseConnectionFile } from '../../core/security/connection-file.ts';
import { type PublishRequest, READER_ONLY_MODES } from './protocol.ts';

const MAX_GROUP = 2 ** 31 - 1;

export interface Publication {
  connection: ConnectionFile;
  readOnly: boolean;
  options: string[];
  /** The pod's `fsGroup`. */
  group: number | undefined;
}

/** The plugin mounts and unmounts as root, so it does that only among the pods' directories. */
export function checkTarget(volumeId: string, path: string, kubeletDirectory: string): void {
  if (volumeId === '') throw new DirPathError('EINVAL', 'the request names no volume');
  const pods = join(kubeletDirectory, 'pods/');
  if (
    !path.startsWith(pods) ||
    path !== normalize(path) ||
    path.endsWith('/') ||
    path.includes('\0')
  ) {
    throw new DirPathError(
      'EINVAL',
      `"${path}" is not a plain path in ${pods}; check the chart's csi.kubeletDir`,
    );
  }
}

export function publicationOf({ capability, readonly, secrets }: PublishRequest): Publication {
  if (!capability?.mount)
    throw new DirPathError('EINVAL', 'a volume is a file system, and not a block device');
  const { flags, group } = capability.mount;
  // They are not quoted: the specification says that they may hold secrets.
  if (!flags.every(isMountOption))
    throw new DirPathError('EINVAL', `remove mountOptions other than ${ALLOWED_MOUNT_OPTIONS}`);
  if (!/^\d*$/.test(group) || Number(group) > MAX_GROUP) {
    throw new DirPathError('EINVAL', `fsGroup must be a number up to ${MAX_GROUP}`);
  }
  const readOnly = readonly || READER_ONLY_MODES.includes(capability.accessMode?.mode ?? 0);
  const field = readOnly ? SECRET_FIELDS.readOnly : SECRET_FIELDS.readWrite;
  const text = secrets[field];
  if (!text) {
    throw new DirPathError(
      'EINVAL',
      `the volume's nodePublishSecretRef has no ${field}; see the Events of the claim`,
    );
  }
  return {
    connection: parseConnectionFile(text, field),
    readOnly,
    options: flags,
    group: group === '' ? undefined : Number(group),
  };
}
