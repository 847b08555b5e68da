import { messageOf } from '../../../core/errors.ts';
import { WRITE } from '../../../core/filesystem/permissions.ts';
import type { Access } from '../../../core/protocol/mds-operations.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { Delegations } from '../../delegation/delegations.ts';
import type { Dispatcher } from '../kernel/dispatcher.ts';
import type { Handle } from './file-inode.ts';
import { Handles } from './handles.ts';
import { Inodes } from './inodes.ts';
import { KernelCache } from './kernel-cache.ts';
import { DirtyFiles } from './write-back.ts';

/** What a mount's handlers share. */
export class MountParts {
  readonly cluster: Cluster;
  readonly kernel: Dispatcher;
  /** What every file's grant is asked for, so that an `open` needs no call of its own. */
  readonly access: Access;
  readonly warn: (message: string) => void;
  readonly kernelCache: KernelCache;
  readonly inodes: Inodes;
  readonly handles = new Handles<Handle>();
  readonly dirty = new DirtyFiles();
  readonly delegations: Delegations;
  /** When a program last read a small file. Lookups soon after that bring files' bytes along. */
  smallReadAt = Number.NEGATIVE_INFINITY;
  readonly traffic = { readBytes: 0, writtenBytes: 0 };

  constructor(
    cluster: Cluster,
    kernel: Dispatcher,
    root: number,
    access: Access,
    warn: (message: string) => void,
    delegates: boolean,
  ) {
    this.cluster = cluster;
    this.kernel = kernel;
    this.access = access;
    this.warn = warn;
    this.inodes = new Inodes(this, root);
    // The servers must check each call of a key that is tied to a user.
    this.delegations = new Delegations(
      cluster,
      delegates && (access & WRITE) !== 0,
      (directory, files, error) => {
        this.dirty.losses++;
        warn(
          `${files.length} creates and unlinks in directory ${directory} were lost: ${messageOf(error)}`,
        );
        this.inodes.lose(directory, files, error);
      },
    );
    this.kernelCache = new KernelCache(cluster.environment.clock, kernel, (node) =>
      this.inodes.isOpen(node),
    );
  }
}
