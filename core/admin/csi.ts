import { MiB } from '../limits.ts';
import { bytesOf } from '../quantity.ts';
import type { ConnectionFile } from '../security/connection-file.ts';

// What the provisioner in the operator and the plugin on the nodes agree on.

export const CSI_DRIVER = 'csi.dirpath.dev';

/** Each is passed to `dirpath mount` as a flag. */
export const MOUNT_OPTIONS = ['no-delegation', 'cache-size=SIZE'];

/** With more, the mount could outgrow the heap that Node gives it. */
const MAX_CACHE_BYTES = 1024 * MiB;
export const CACHE_SIZES = 'a size such as 256Mi, and at most 1Gi';
export const ALLOWED_MOUNT_OPTIONS = `${MOUNT_OPTIONS.join(' and ')}, with ${CACHE_SIZES}`;

/** Undefined unless it is one of `CACHE_SIZES`. */
export function cacheBytesOf(size: string): number | undefined {
  const bytes = bytesOf(size);
  return bytes !== undefined && bytes <= MAX_CACHE_BYTES ? bytes : undefined;
}

export function isMountOption(option: string): boolean {
  const [, size] = /^cache-size=(.*)$/.exec(option) ?? [];
  return size === undefined ? option === 'no-delegation' : cacheBytesOf(size) !== undefined;
}

/**
 * The fields of a volume's Secret. Each is a connection file whose key is confined to the volume.
 */
export const SECRET_FIELDS = { readWrite: 'connection.json', readOnly: 'read-only.json' } as const;

/** The volumes of one cluster, by name. Every call may be cut short and made again. */
export interface VolumeStore {
  /** Fails unless the cluster could take a new volume. */
  prepare(): Promise<void>;
  /** A volume that exists already keeps its creator. */
  create(name: string, creator: string, limitBytes: number): Promise<void>;
  /** Resolves with the id of the volume's directory, or undefined if there is none. */
  setLimit(name: string, limitBytes: number): Promise<number | undefined>;
  /** False, and nothing is removed, if another creator made what has this name. */
  remove(name: string, creator: string): Promise<boolean>;
  close(): void;
}

export type OpenVolumeStore = (connection: ConnectionFile) => Promise<VolumeStore>;
