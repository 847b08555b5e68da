import { DirPathError, messageOf } from '../../../core/errors.ts';
import type { OwnershipChange } from '../../../core/filesystem/permissions.ts';
import { openMany } from '../../../core/protocol/batch-operations.ts';
import * as mds from '../../../core/protocol/mds-operations.ts';
import type { Attributes, GrantedFile } from '../../../core/protocol/values.ts';
import { setXattr, type XattrChange } from '../../../core/protocol/xattr-operations.ts';
import { Answer, NEVER_VALID, type Validity } from '../../cluster/cache.ts';
import type { Listing } from '../../cluster/listing.ts';
import type { ScatteredReads } from '../../files/scattered-reads.ts';
import type { LocalFile, TimeChanges } from '../../journal/local-file.ts';
import { setFileAttributes, setFileXattr } from '../../journal/node-changes.ts';
import { type AttributesWithTimeout, inodeNumber } from '../kernel/replies.ts';
import { FileLocks } from './file-locks.ts';
import type { KernelAcls } from './kernel-acls.ts';
import type { MountParts } from './parts.ts';
import type { ReadAhead } from './read-ahead.ts';
import { WriteBack } from './write-back.ts';

/** A file as the cluster had it, no earlier than `askedAt`. */
export interface FetchedFile {
  file: mds.File;
  validity: Validity;
  askedAt: number;
  /** Where the cache has it: under a key of its own, or in a listing. */
  key?: string;
  place?: Place;
}

/** A directory, and the hash of a name there. */
interface Place {
  directory: number;
  hash: number;
}

/** `hash` is that of its name. */
export function listedFile(
  parts: MountParts,
  listing: Listing,
  hash: number,
  file: mds.File,
): FetchedFile {
  return (
    localFile(parts, file.id) ?? {
      file,
      validity: listing.ofFile(file.id),
      askedAt: parts.cluster.environment.clock.monotonicMs(),
      place: { directory: listing.id, hash },
    }
  );
}

/** One `open` of a file. */
export interface Handle {
  inode: FileInode;
  file: GrantedFile;
  readable: boolean;
  writable: boolean;
  /** Its reads and writes bypass the kernel's pages. */
  direct: boolean;
  /**
   * Open for reading and writing, as a shared mapping that changes the file must be. It lasts until
   * the unmapping.
   */
  mappable: boolean;
  hasWritten: boolean;
  /** Why buffered writes were lost while it was open, until `fsync` has said so. */
  loss: unknown;
  /** See `syncJournal`. */
  journalLosses: number;
  readAhead?: ReadAhead;
  scatteredReads?: ScatteredReads;
  release(): void;
}

interface Summary
  extends Pick<Attributes, 'mtimeNs' | 'size' | 'allocatedBytes' | 'mode' | 'nlink'> {
  version: number;
  hasXattrs: boolean;
}

/**
 * Copies the grant, since a reply's bytes are slices that would keep a whole socket buffer alive.
 */
export function ownGrant({ id, grant, directory }: GrantedFile): GrantedFile {
  return { id, directory, grant: Buffer.alloc(grant.length, grant) };
}

const keyOf = ({ id }: { id: number }): string => `file ${id}`;

/** Undefined unless this mount's journal made the file, and still answers for it. */
export function localFile(
  { cluster, delegations }: MountParts,
  id: number,
): FetchedFile | undefined {
  const delegation = delegations.usable;
  const file = delegation?.tree.files.get(id)?.describe();
  if (!(delegation && file)) return undefined;
  return {
    file,
    validity: delegation.validity(),
    askedAt: cluster.environment.clock.monotonicMs(),
  };
}

/** Undefined unless this mount's delegation can answer for the file. */
export function delegatedFile(parts: MountParts, id: number): FetchedFile | undefined {
  const file = parts.delegations.usable?.tree.detailed(id);
  if (!file) return localFile(parts, id);
  // The kernel keeps nothing of it, so neither a recall nor the delegation's end has to reach there.
  return { file, validity: NEVER_VALID, askedAt: parts.cluster.environment.clock.monotonicMs() };
}

/** Never fails, since whoever wants one of the files asks for it again. */
async function cacheFiles(
  { cluster, access, prefetching }: MountParts,
  files: GrantedFile[],
): Promise<void> {
  const done = cluster.cache
    .lease(() => cluster.callLeased(openMany, { files, access }))
    .then(({ reply, keep }) => {
      for (const lookedUp of new Answer(reply).result)
        if (lookedUp?.found)
          keep(keyOf(lookedUp.found), { result: lookedUp.found }, lookedUp.topics);
    })
    .catch(() => {});
  for (const { id } of files) prefetching.set(id, done);
  await done;
  for (const { id } of files) prefetching.delete(id);
}

/**
 * Fetches a file's attributes, through the cache unless `fresh`. On a miss, `likelyNext` gives
 * lists of files, each of one home slot. The first is fetched in the same call, and the others in
 * the background.
 */
export async function fetchFile(
  parts: MountParts,
  file: GrantedFile,
  {
    fresh,
    likelyNext,
  }: { fresh: boolean; likelyNext?: (isWanted: (file: number) => boolean) => GrantedFile[][] },
): Promise<FetchedFile> {
  const { cluster, access, delegations } = parts;
  const local = (fresh ? localFile : delegatedFile)(parts, file.id);
  if (local) return local;
  await delegations.settleFile(file.id);
  const key = keyOf(file);
  const askedAt = cluster.environment.clock.monotonicMs();
  const tree = delegations.usable?.tree;
  const isMissing = (id: number): boolean =>
    !(parts.prefetching.has(id) || cluster.cache.has(keyOf({ id })) || tree?.detailed(id));
  if (!fresh && isMissing(file.id)) {
    const [beside = [], ...elsewhere] = likelyNext?.(isMissing) ?? [];
    if (beside.length > 0) void cacheFiles(parts, [file, ...beside]);
    for (const files of elsewhere) if (files.length > 0) void cacheFiles(parts, files);
  }
  if (!fresh) await parts.prefetching.get(file.id);
  const answer = await cluster.cache.read(
    mds.open,
    { file, access },
    key,
    fresh ? 'none' : 'eager',
  );
  return { file: answer.result, validity: answer, askedAt, key };
}

/** Anything but a directory, as the kernel knows it. */
export class FileInode {
  readonly node: bigint;
  readonly id: number;
  readonly handles: Handle[] = [];
  lookups = 0;
  /** The directory and name that it was last found under, as `Inodes` keeps them. */
  nameKey: string | undefined;
  /** A loss that no program has been told of, which the next to open the file inherits. */
  unreportedLoss: unknown;
  /** What the kernel was last shown, with the size that it has come to by itself since. */
  last: Summary;
  /** The kernel has no page that is older than this version. */
  pagesVersion: number | undefined;
  /** The last notice of a greater size. A new writer must wait for it; see `PageKeeper`. */
  growing: Promise<unknown> | undefined;
  /** Set once the kernel has asked for one. */
  kernelAcls: KernelAcls | undefined;
  readonly #parts: MountParts;
  /** Most inodes come from listings and are never used, and text takes far less memory than a buffer. */
  readonly #grant: string;
  readonly #directory: number | undefined;
  #key: string | undefined;
  #place: Place | undefined;
  #writeBack: WriteBack | undefined;
  #locks: FileLocks | undefined;

  constructor(parts: MountParts, file: mds.File) {
    this.#parts = parts;
    this.node = inodeNumber(file.attributes.type, file.id);
    this.id = file.id;
    this.#grant = file.grant.toString('latin1');
    this.#directory = file.directory;
    this.last = summaryOf(file);
  }

  get granted(): GrantedFile {
    const grant = Buffer.from(this.#grant, 'latin1');
    return { id: this.id, grant, directory: this.#directory };
  }

  get writeBack(): WriteBack {
    this.#writeBack ??= new WriteBack(this.#parts.delegations, this.#parts.dirty, (error) => {
      this.#parts.warn(`writes to inode ${this.node} were lost: ${messageOf(error)}`);
      this.lose(error);
    });
    return this.#writeBack;
  }

  get locks(): FileLocks {
    this.#locks ??= new FileLocks(this.#parts.cluster.session, () => this.flush());
    return this.#locks;
  }

  /** Notes a request after which the kernel takes the file to be at least this long. */
  reaches(size: number): void {
    this.last.size = Math.max(this.last.size, size);
  }

  async flush(): Promise<void> {
    await this.#writeBack?.flush();
  }

  /** Whether some buffered writes, and none of them to these bytes, are yet to be stored. */
  isDirtyOnlyOutside(start: number, end: number): boolean {
    return this.#writeBack?.dirty === true && !this.#writeBack.mayCover(start, end);
  }

  /**
   * A store through a mapping dirties a page in the kernel, and nothing tells us until the page is
   * written out.
   */
  get mayHaveDirtyPages(): boolean {
    for (const handle of this.handles) if (handle.mappable) return true;
    return false;
  }

  /**
   * Has the kernel hand over such pages as ordinary writes. Whatever says where holes are must do
   * this first.
   */
  async collectMappedWrites(): Promise<void> {
    if (!this.mayHaveDirtyPages) return;
    if (!(await this.#parts.kernel.device.dropPages(this.node)))
      throw new DirPathError(
        'EIO',
        `the kernel did not write out the mapped pages of inode ${this.node}`,
      );
  }

  /** The file as the cache has it, if a lease still covers it. */
  cached(): FetchedFile | undefined {
    const { cache, environment } = this.#parts.cluster;
    const cached = this.#key ? cache.peek<mds.Found>(this.#key) : undefined;
    // The key may be that of a name, which can since have come to mean something else.
    const file = cached && !cached.failed ? cached.result : undefined;
    if (!cached || file?.id !== this.id || !('attributes' in file)) return undefined;
    return {
      file: file as mds.File,
      validity: cached,
      askedAt: environment.clock.monotonicMs(),
      key: this.#key,
    };
  }

  /** The file as the listing has it that it was last found in, if that has not been recalled. */
  async listed(): Promise<{ file: mds.File; listing: Listing; hash: number } | undefined> {
    if (!this.#place) return undefined;
    const { directory, hash } = this.#place;
    const listing = await this.#parts.listings.held(directory);
    const file = listing?.file(hash, this.id);
    return listing && file && { file, listing, hash };
  }

  async current({ fresh = false } = {}): Promise<FetchedFile> {
    const local = localFile(this.#parts, this.id);
    if (local) return local;
    await this.settle();
    const listed = fresh ? undefined : await this.listed();
    if (listed) return listedFile(this.#parts, listed.listing, listed.hash, listed.file);
    return (fresh ? undefined : this.cached()) ?? fetchFile(this.#parts, this.granted, { fresh });
  }

  /** Set while this mount's journal answers for it. */
  get local(): LocalFile | undefined {
    return this.#parts.delegations.usable?.tree.files.get(this.id);
  }

  /** What to wait for before asking a server, or the cache, about it. */
  settle(): Promise<void> | undefined {
    return this.#parts.delegations.settleFile(this.id);
  }

  /** Undefined if the journal has done it. */
  async setAttributes(change: OwnershipChange & TimeChanges): Promise<Attributes | undefined> {
    const { cluster, delegations } = this.#parts;
    if (await setFileAttributes(delegations, this.id, change)) return undefined;
    return cluster.call(mds.setAttributes, { file: this.granted, ...change });
  }

  async setXattr(change: Omit<XattrChange, 'node'>): Promise<void> {
    const { cluster, delegations } = this.#parts;
    if (await setFileXattr(delegations, this.id, change)) return;
    await cluster.call(setXattr.file, { node: this.granted, ...change });
  }

  /** Asks the cluster only for a key that is tied to a user, whose rights the servers check. */
  async grantFor(access: mds.Access): Promise<GrantedFile> {
    if ((access & ~this.#parts.access) === 0) return this.granted;
    return ownGrant(await this.#parts.cluster.call(mds.open, { file: this.granted, access }));
  }

  /**
   * True if the file was written but has the size and time that the kernel last saw. The kernel
   * drops its pages only when one of those changes, so it would miss this write.
   */
  hidesChange({ version, attributes }: mds.File): boolean {
    const { last } = this;
    const looksSame = attributes.mtimeNs === last.mtimeNs && attributes.size === last.size;
    return (
      this.handles.length > 0 &&
      looksSame &&
      version !== last.version &&
      version !== this.pagesVersion
    );
  }

  async dropPagesBefore(version: number): Promise<void> {
    if (version === this.pagesVersion) return;
    await this.#parts.kernel.device.dropPages(this.node);
    this.pagesVersion = version;
  }

  /**
   * The attributes for a reply; call it only from a `Finish`. The size covers our buffered writes,
   * or the kernel would cut them off its pages.
   */
  show({ file, validity, askedAt, key, place }: FetchedFile): AttributesWithTimeout {
    const { cluster, kernelCache } = this.#parts;
    const end = this.#writeBack?.endUnseenAt(
      askedAt - (cluster.table('mds').readerStalenessMs ?? 0),
    );
    const hidden = this.hidesChange(file);
    const aclsHold =
      this.kernelAcls?.areCurrent({ mode: file.attributes.mode, acl: file.acl }) ?? true;
    if (!hidden) this.last = summaryOf(file);
    this.#key = key;
    this.#place = place;
    const size = Math.max(file.attributes.size, end ?? 0);
    this.reaches(size);
    // `tar --sparse` stores a file without blocks as one hole, and neither reads nor seeks in it.
    const mayHaveUnstoredData = size > 0 && (end !== undefined || this.mayHaveDirtyPages);
    const allocatedBytes = Math.max(file.attributes.allocatedBytes, mayHaveUnstoredData ? 1 : 0);
    return {
      attributes: { ...file.attributes, size, allocatedBytes },
      validMs: kernelCache.allowAttributes(
        this.node,
        end === undefined && !hidden && aclsHold ? validity : NEVER_VALID,
      ),
    };
  }

  lose(error: unknown): void {
    this.unreportedLoss = error;
    for (const handle of this.handles) handle.loss = error;
    this.pagesVersion = undefined;
    void this.#parts.kernel.device.dropPages(this.node);
  }
}

function summaryOf({ version, hasXattrs, attributes }: mds.File): Summary {
  const { mtimeNs, size, allocatedBytes, mode, nlink } = attributes;
  return { version, mtimeNs, size, allocatedBytes, mode, nlink, hasXattrs };
}
