import { DirPathError, hasCode } from '../../../core/errors.ts';
import { type Acls, type Caller, SUPERUSER } from '../../../core/filesystem/permissions.ts';
import { type Directory, resolve } from '../../../core/protocol/index-operations.ts';
import type { Attributes } from '../../../core/protocol/values.ts';
import { Answer, NEVER_VALID, type Validity } from '../../cluster/cache.ts';
import type { Cluster } from '../../cluster/cluster.ts';
import type { Listings } from '../../cluster/listings.ts';
import { directoryAttributes } from '../../files/walker.ts';
import type { Delegations } from '../../journal/delegations.ts';
import type { LocalDirectory } from '../../journal/local-directory.ts';
import { DirectoryStats } from './directory-stats.ts';
import type { KernelAcls, Rights } from './kernel-acls.ts';
import type { MountParts } from './parts.ts';

/**
 * The mount acts as root, since the kernel has checked each caller's permissions, with its groups
 * and capabilities.
 */
export const MOUNT_USER: Caller = SUPERUSER;

const RESTARTS = ['ERESTART', 'EKEYEXPIRED'];

const keyOf = (id: number, name?: Buffer): string =>
  `directory ${id}/${name?.toString('latin1') ?? ''}`;

interface Shown {
  attributes: Attributes;
  validity: Validity;
}

/** A reply's bytes are slices that would keep a whole socket buffer alive. */
const copyOf = (bytes: Buffer | undefined): Buffer | undefined =>
  bytes && Buffer.alloc(bytes.length, bytes);

/** A validity that ends as soon as any of these does, also through a later recall. */
function shortestOf(validities: Validity[]): Validity {
  return {
    topics: validities.flatMap(({ topics }) => topics),
    get validUntil() {
      return Math.min(...validities.map(({ validUntil }) => validUntil));
    },
  };
}

/** A directory that the kernel knows. It is reached by its id, wherever it is moved. */
export class DirectoryInode {
  readonly node: bigint;
  readonly id: number;
  readonly stats: DirectoryStats;
  /** Set once the kernel has asked for one. */
  kernelAcls: KernelAcls | undefined;
  /** The directory that it was last found in. */
  parent: number;
  /** Its name there, as `Inodes` keeps it. */
  nameKey: string | undefined;
  lookups = 0;
  /** For `fstat` after it has been removed. */
  lastAttributes: Attributes | undefined;
  /** Why acknowledged changes in it were lost, until `fsync` has said so. */
  unreportedLoss: unknown;
  readonly #cluster: Cluster;
  readonly #delegations: Delegations;
  readonly #listings: Listings;
  /** For the kernel's checks after it has been removed. */
  #lastAcls: Acls | undefined;

  constructor(parts: MountParts, node: bigint, id: number) {
    this.#cluster = parts.cluster;
    this.#delegations = parts.delegations;
    this.#listings = parts.listings;
    this.node = node;
    this.id = id;
    this.parent = id;
    this.stats = new DirectoryStats(parts);
  }

  /**
   * Runs `work` with the directory's grant and shards, and again with fresh ones if they turn out
   * to be stale.
   */
  use<T>(
    work: (directory: Directory, retried: boolean, validity: Validity) => Promise<T>,
  ): Promise<T> {
    return this.#cluster.restarting(async (attempt) => {
      const answer = await this.answer(attempt > 0);
      return work(answer.result, attempt > 0, answer);
    }, RESTARTS);
  }

  /** Set while its own row is delegated to this mount. */
  get local(): LocalDirectory | undefined {
    return this.#delegations.usable?.tree.directories.get(this.id);
  }

  async resolve(): Promise<Directory> {
    return (await this.answer(false)).result;
  }

  /** As the index has it. That ends a delegation of its row, so look at `local` first. */
  async answer(fresh: boolean): Promise<Answer<Directory>> {
    const cached = fresh ? undefined : this.#cluster.cache.peek<Directory>(keyOf(this.id));
    return cached ?? ((await this.#ask()) as Answer<Directory>);
  }

  cachedSubdirectory(name: Buffer): Answer<Directory> | undefined {
    return this.#cluster.cache.peek<Directory>(keyOf(this.id, name));
  }

  /** Undefined if the name is not a directory's. */
  subdirectory(name: Buffer): Promise<Answer<Directory> | undefined> {
    return this.#ask(name);
  }

  /** From wherever its attributes came, so it needs no call while the kernel may keep those. */
  async row(): Promise<Rights & { hasXattrs: boolean }> {
    const known = this.local?.row ?? this.#cluster.cache.peek<Directory>(keyOf(this.id))?.result;
    try {
      return (
        known ?? (await this.#listings.forAttributes(this.id))?.directory ?? (await this.resolve())
      );
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
      if (!this.lastAttributes) throw new DirPathError('ESTALE');
      return { ...this.#lastAcls, mode: this.lastAttributes.mode, hasXattrs: false };
    }
  }

  async attributes(): Promise<Shown> {
    const { local } = this;
    if (local) {
      await this.#delegations.usable?.taking(this.id);
      const delegation = this.#delegations.usable;
      const shard = delegation?.tree.shard({ id: this.id, shard: 0 });
      if (delegation && shard) {
        const attributes = directoryAttributes(local.row, [{ start: 0, contents: shard.contents }]);
        return this.#show(local.row, attributes, delegation.validity());
      }
    }
    const listed = await this.#listings.forAttributes(this.id);
    if (listed) {
      const { directory, ofRow, listing } = listed;
      const attributes = directoryAttributes(directory, [{ start: 0, contents: listing.contents }]);
      return this.#show(directory, attributes, shortestOf([ofRow, listing.ofNames]));
    }
    try {
      return await this.use(async (directory, retried, validity) => {
        if (retried) this.stats.clear();
        const { attributes, validities } = await this.stats.total(directory);
        return this.#show(directory, attributes, shortestOf([validity, ...validities]));
      });
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
      if (!this.lastAttributes) throw new DirPathError('ESTALE');
      return { attributes: { ...this.lastAttributes, nlink: 0, size: 0 }, validity: NEVER_VALID };
    }
  }

  #show(row: Directory, attributes: Attributes, validity: Validity): Shown {
    const { acl, defaultAcl } = row;
    this.lastAttributes = attributes;
    this.#lastAcls =
      acl || defaultAcl ? { acl: copyOf(acl), defaultAcl: copyOf(defaultAcl) } : undefined;
    const mayKeep = this.kernelAcls?.areCurrent(row) ?? true;
    return { attributes, validity: mayKeep ? validity : NEVER_VALID };
  }

  async #ask(name?: Buffer): Promise<Answer<Directory> | undefined> {
    await this.#delegations.leaveDirectory(this.id);
    const args = { caller: MOUNT_USER, from: this.id, steps: name ? [name] : [] };
    const { reply, keep } = await this.#cluster.cache.fetch(
      resolve,
      args,
      keyOf(this.id, name),
      'eager',
    );
    const { target } = new Answer(reply).result;
    if (!target) return undefined;
    if (name) keep(keyOf(target.id), { result: target });
    return new Answer(
      { result: target, lease: null },
      keep(keyOf(this.id, name), { result: target }),
    );
  }
}
