import { every, within } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import { READ, WRITE } from '../../core/filesystem/permissions.ts';
import type { Access } from '../../core/protocol/mds-operations.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { type Path, parsePath } from '../files/paths.ts';
import { Walker } from '../files/walker.ts';
import { attributeHandlers } from './handlers/attributes.ts';
import { capacityHandlers } from './handlers/capacity.ts';
import { contentHandlers } from './handlers/contents.ts';
import { creationHandlers } from './handlers/creation.ts';
import { listingHandlers } from './handlers/listing.ts';
import { lockHandlers } from './handlers/locks.ts';
import { lookupHandlers } from './handlers/lookup.ts';
import { openingHandlers } from './handlers/opening.ts';
import { rangeHandlers } from './handlers/ranges.ts';
import { removalHandlers } from './handlers/removal.ts';
import { xattrHandlers } from './handlers/xattrs.ts';
import { dieVisibly } from './kernel/crash.ts';
import { Dispatcher } from './kernel/dispatcher.ts';
import { attach } from './kernel/mount-point.ts';
import type { MountMetrics } from './metrics.ts';
import { MOUNT_USER } from './state/directory-inode.ts';
import { MountParts } from './state/parts.ts';

// The mount: a FUSE file system that speaks the kernel's protocol itself, without libfuse.
//
// A request takes this path:
//
// 1. `kernel/device.ts` reads it from /dev/fuse, and `kernel/dispatcher.ts` picks the handler for
//    its opcode. Many requests are under way at once.
// 2. The handler, in `handlers/`, finds the inode or open handle that the request names
//    (`state/inodes.ts`, `state/handles.ts`) and does the work through `Cluster`. A read may be
//    answered from the cache of leased results, and a write may be buffered
//    (`state/write-back.ts`). A change in a delegated directory is answered at once and sent later
//    (`client/journal/`).
// 3. The handler returns a `Finish`: a synchronous function that builds the reply and records what
//    the kernel will then have, such as a reference to an inode or a cached name.
// 4. The dispatcher runs the `Finish` and writes the reply in one turn of the event loop. So no
//    recall can come between deciding how long the kernel may cache a result and handing it over.
//
// Recalls go the other way, from `Cluster` to `state/kernel-cache.ts`, which makes the kernel drop
// what the lease covered.

const TICK_MS = 1000;
const MAX_INODES = 200_000;
/** Within the 30 s that Kubernetes gives a pod to stop. */
const MAX_LAST_FLUSH_MS = 20_000;
const MAX_LAST_PAGES_MS = 5000;

const HANDLERS = [
  lookupHandlers,
  creationHandlers,
  removalHandlers,
  attributeHandlers,
  listingHandlers,
  openingHandlers,
  contentHandlers,
  rangeHandlers,
  lockHandlers,
  xattrHandlers,
  capacityHandlers,
];

export interface MountOptions {
  /** As `checkMountPoint` gives it. */
  directory: string;
  /** The directory of the cluster that appears there. */
  path: Path;
  readOnly: boolean;
  allowOther: boolean;
  /** False makes every change to a name or to attributes durable before it returns. */
  delegation?: boolean;
  maxInodes?: number;
  metrics?: MountMetrics | undefined;
  warn(message: string): void;
  /**
   * Called just before the mount appears. From then on, ending without `stop` leaves a dead mount.
   */
  onAttach?(): void;
}

export interface Mount {
  /** Resolves when it has been unmounted from outside. */
  unmounted: Promise<void>;
  /** Flushes and unmounts. Fails if buffered writes were lost on the way. */
  stop(): Promise<void>;
}

/** Follows the consistency level and bounds the caches, until the returned function is called. */
function startHousekeeping(
  { cluster, kernelCache, pages, inodes, dirty, delegations, warn }: MountParts,
  maxInodes: number,
): () => void {
  let level = cluster.consistency;
  return every(cluster.environment.clock, TICK_MS, () => {
    cluster.tables.refresh();
    if (level !== cluster.consistency) {
      const next = cluster.consistency;
      level = next;
      void dirty
        .flush()
        .then(() => delegations.giveAllBack())
        .then(() => warn(`the consistency level is now ${next}`));
    }
    kernelCache.sweep();
    pages.lookAtOpenFiles();
    void inodes.evictBeyond(maxInodes);
  });
}

/** Stores all that is buffered, before the mount ends. False if something could not be stored. */
async function flushBeforeUnmount({
  cluster,
  kernel,
  handles,
  dirty,
  delegations,
}: MountParts): Promise<boolean> {
  const { clock } = cluster.environment;
  const lossesBefore = dirty.losses;
  // Dropping pages makes the kernel write out those that were changed through a mapping.
  const written = handles.values().filter(({ writable }) => writable);
  await within(
    clock,
    MAX_LAST_PAGES_MS,
    Promise.all(written.map(({ inode }) => kernel.device.dropPages(inode.node))),
  );
  kernel.refuse();
  await within(
    clock,
    MAX_LAST_FLUSH_MS,
    dirty.flush().then(() => delegations.giveAllBack()),
  );
  return dirty.files.size === 0 && delegations.isIdle && dirty.losses === lossesBefore;
}

export async function mount(cluster: Cluster, options: MountOptions): Promise<Mount> {
  const { claims } = cluster;
  const limits = claims.kind === 'client' ? claims : { readOnly: false, user: null };
  const readOnly = options.readOnly || limits.readOnly;
  const fullAccess = readOnly ? READ : READ | WRITE;
  // With a key that is tied to a user the servers check each `open`, so a lookup asks for no
  // access.
  const access = (limits.user ? 0 : fullAccess) as Access;
  const root = await new Walker(cluster, MOUNT_USER)
    .restarting((walker) => walker.directory(parsePath(options.path)))
    .catch((error) => {
      throw error instanceof DirPathError
        ? new DirPathError(error.code, `cannot mount ${options.path}: ${error.message}`)
        : error;
    });

  options.onAttach?.();
  const { fd, detach } = await attach(options.directory, {
    readOnly,
    allowOther: options.allowOther,
  });
  const kernel = new Dispatcher(fd, cluster.environment.clock);
  dieVisibly(kernel.device, options.warn);
  const parts = new MountParts(
    cluster,
    kernel,
    root.id,
    access,
    options.warn,
    options.delegation ?? true,
  );
  cluster.cache.onRecall = async (recall) => {
    await Promise.all([
      parts.kernelCache.recall(recall),
      recall.own || parts.dirty.recall(recall.topics),
    ]);
  };
  options.metrics?.watch(parts);
  const stopHousekeeping = startHousekeeping(parts, options.maxInodes ?? MAX_INODES);
  let attached = true;
  const unmounted = kernel.device.ended.then(() => {
    attached = false;
  });

  async function stop(): Promise<void> {
    stopHousekeeping();
    const stored = await flushBeforeUnmount(parts);
    try {
      if (attached) await detach();
    } finally {
      await kernel.device.close();
    }
    if (!stored)
      throw new DirPathError(
        'EIO',
        'unmounted, but buffered writes could not be stored; see `dirpath status`',
      );
  }

  try {
    await kernel.serve({
      handlers: Object.assign({}, ...HANDLERS.map((handlersOf) => handlersOf(parts))),
      forget: (node, lookups) => parts.inodes.forget(node, lookups),
      warn: options.warn,
      observe: options.metrics?.observe,
    });
  } catch (error) {
    await stop();
    throw error;
  }
  return { unmounted, stop };
}
