import { messageOf } from '../../../core/errors.ts';
import { WRITE } from '../../../core/filesystem/permissions.ts';
import type { Access } from '../../../core/protocol/mds-operations.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import { DiskSpace } from '../../cluster/disks.ts';
import { Listings } from '../../cluster/listings.ts';
import { SmallFiles } from '../../files/small-files.ts';
import { Delegations } from '../../journal/delegations.ts';
import type { Dispatcher } from '../kernel/dispatcher.ts';
import { inodeNumber } from '../kernel/replies.ts';
import { DirtyFiles } from './dirty-files.ts';
import type { Handle } from './file-inode.ts';
import { Handles } from './handles.ts';
import { Inodes } from './inodes.ts';
import { KernelCache } from './kernel-cache.ts';
import { PageKeeper } from './page-keeper.ts';

/** What a mount's handlers share. */
export class MountParts {
  readonly cluster: Cluster;
  readonly kernel: Dispatcher;
  /** What every file's grant is asked for, so that an `open` needs no call of its own. */
  readonly access: Access;
  readonly warn: (message: string) => void;
  readonly kernelCache: KernelCache;
  readonly pages: PageKeeper;
  readonly inodes: Inodes;
  readonly handles = new Handles<Handle>();
  /** By file: the call that is fetching its attributes into the cache. */
  readonly prefetching = new Map<number, Promise<void>>();
  readonly dirty = new DirtyFiles();
  readonly delegations: Delegations;
  readonly listings: Listings;
  readonly smallFiles: SmallFiles;
  readonly diskSpace: DiskSpace;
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

    // The servers must check each call of a key that is tied to a user.
    this.delegations = new Delegations(cluster, {
      enabled: delegates && (access & WRITE) !== 0,
      isInUse: (file) => this.inodes.has(inodeNumber('file', file)),
      onLoss: (loss) => {
        this.dirty.losses++;
        const { files, directories, error } = loss;
        warn(
          `changes to ${files.size} files and ${directories.size} directories were lost: ${messageOf(error)}`,
        );
        this.inodes.lose(loss);
      },
    });
    this.listings = new Listings(cluster, {
      access,
      isWorthFetching: (id) => {
        const { usable } = this.delegations;
        const isOurs = usable && (usable.isRemoving || usable.tree.has(id) || usable.taking(id));
        return !(isOurs || this.inodes.isBusy(id));
      },
    });
    this.smallFiles = new SmallFiles(cluster);
    this.diskSpace = new DiskSpace(cluster);
    this.pages = new PageKeeper(this);
    this.inodes = new Inodes(this, root);
    this.kernelCache = new KernelCache(cluster.environment.clock, kernel, (node) =>
      this.inodes.isOpen(node),
    );
  }
}
