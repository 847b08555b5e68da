import { DirPathError, messageOf } from '../../../core/errors.ts';
import type { File } from '../../../core/protocol/mds-operations.ts';
import type { Loss } from '../../journal/delegations.ts';
import { ROOT_NODE } from '../kernel/protocol.ts';
import { inodeNumber } from '../kernel/replies.ts';
import { Refusal } from '../kernel/request.ts';
import { DirectoryInode } from './directory-inode.ts';
import { FileInode } from './file-inode.ts';
import type { MountParts } from './parts.ts';

const MAX_EVICTED_AT_ONCE = 40_000;
const MAX_KEPT_LOSSES = 65_536;

const nameKeyOf = ({ node }: DirectoryInode, name: Buffer): string =>
  `${node}/${name.toString('latin1')}`;

export type Inode = DirectoryInode | FileInode;

/**
 * The inodes that the kernel refers to. Each reply that names an inode adds one to its lookup
 * count, and the kernel's `forget` subtracts from it. At zero the inode is dropped.
 */
export class Inodes {
  readonly #parts: MountParts;
  readonly #inodes = new Map<bigint, Inode>();
  /** By the name that each was last found under, oldest first. */
  readonly #byName = new Map<string, Inode>();
  /** The unreported losses of inodes that the kernel has forgotten, and may look up again. */
  readonly #losses = new Map<bigint, unknown>();
  #evicting = false;
  #fewestSinceEvictingAll = 0;
  #hasWarned = false;
  #maxInodes = Number.POSITIVE_INFINITY;

  constructor(parts: MountParts, rootDirectory: number) {
    this.#parts = parts;
    this.#inodes.set(ROOT_NODE, new DirectoryInode(parts, ROOT_NODE, rootDirectory));
  }

  get size(): number {
    return this.#inodes.size;
  }

  get(node: bigint): Inode {
    const inode = this.#inodes.get(node);
    if (!inode) throw new Refusal('ESTALE');
    return inode;
  }

  directory(node: bigint): DirectoryInode {
    const inode = this.get(node);
    if (inode instanceof FileInode) throw new Refusal('ENOTDIR');
    return inode;
  }

  file(node: bigint): FileInode {
    const inode = this.get(node);
    if (inode instanceof DirectoryInode) throw new Refusal('EISDIR');
    return inode;
  }

  has(node: bigint): boolean {
    return this.#inodes.has(node);
  }

  isOpen(node: bigint): boolean {
    const inode = this.#inodes.get(node);
    return inode instanceof FileInode && inode.handles.length > 0;
  }

  /** Whether this mount has changed the directory a moment ago. */
  isBusy(directory: number): boolean {
    const root = this.directory(ROOT_NODE);
    const inode =
      directory === root.id ? root : this.#inodes.get(inodeNumber('directory', directory));
    return inode instanceof DirectoryInode && inode.stats.isBusy;
  }

  /** Whether the kernel has kept the pages of this version of the file, as far as we know. */
  hasPages({ id, version }: File): boolean {
    const inode = this.#inodes.get(inodeNumber('file', id));
    return inode instanceof FileInode && inode.pagesVersion === version;
  }

  /** Inodes come faster than they are evicted, so the kernel should get none that it did not ask for. */
  get isOverfull(): boolean {
    return this.#inodes.size > this.#maxInodes + MAX_EVICTED_AT_ONCE;
  }

  /** The inode that the kernel knows, or a new one that is kept only after `countDirectory`. */
  directoryById(id: number): DirectoryInode {
    const node = inodeNumber('directory', id);
    return (
      (this.#inodes.get(node) as DirectoryInode | undefined) ??
      new DirectoryInode(this.#parts, node, id)
    );
  }

  /** Counts a reply that names the directory. Call it only from a `Finish`. */
  countDirectory(found: DirectoryInode, parent: DirectoryInode, name: Buffer): void {
    const inode = this.#count(
      (this.#inodes.get(found.node) as DirectoryInode | undefined) ?? found,
    );
    inode.parent = parent.id;
    this.#setName(inode, nameKeyOf(parent, name));
  }

  /** Counts a reply that names the file. Call it only from a `Finish`. */
  countFile(file: File, parent: DirectoryInode, name: Buffer): FileInode {
    const known = this.#inodes.get(inodeNumber(file.attributes.type, file.id)) as
      | FileInode
      | undefined;
    const inode = this.#count(known ?? new FileInode(this.#parts, file));
    this.#setName(inode, nameKeyOf(parent, name));
    return inode;
  }

  /** What was last found under a name. */
  at(parent: DirectoryInode, name: Buffer): Inode | undefined {
    return this.#byName.get(nameKeyOf(parent, name));
  }

  /** Whether a file has just one name, by what the kernel was last shown. */
  hasOneName(file: number): boolean {
    const inode = this.#inodes.get(inodeNumber('file', file)) as FileInode | undefined;
    return inode?.last.nlink === 1;
  }

  lose({ directories, files, error }: Loss): void {
    const loss = new DirPathError('EIO', messageOf(error));
    const root = this.directory(ROOT_NODE);
    if (directories.has(root.id)) root.unreportedLoss = loss;
    const nodes = [
      ...[...directories].map((id) => inodeNumber('directory', id)),
      ...[...files].map((id) => inodeNumber('file', id)),
    ];
    for (const node of nodes) {
      const inode = this.#inodes.get(node);
      if (!inode) this.#keepLoss(node, loss);
      else if (inode instanceof FileInode) inode.lose(loss);
      else inode.unreportedLoss = loss;
    }
  }

  renamed(source: DirectoryInode, fromName: Buffer, target: DirectoryInode, toName: Buffer): void {
    const inode = this.#byName.get(nameKeyOf(source, fromName));
    if (inode) this.#setName(inode, nameKeyOf(target, toName));
    else this.#byName.delete(nameKeyOf(target, toName));
  }

  exchanged(
    source: DirectoryInode,
    fromName: Buffer,
    target: DirectoryInode,
    toName: Buffer,
  ): void {
    const coming = this.at(target, toName);
    this.renamed(source, fromName, target, toName);
    if (coming) this.#setName(coming, nameKeyOf(source, fromName));
  }

  forget(node: bigint, lookups: number): void {
    const inode = this.#inodes.get(node);
    if (!inode || node === ROOT_NODE) return;
    inode.lookups -= lookups;
    if (inode.lookups > 0) return;
    this.#inodes.delete(node);
    if (inode.unreportedLoss) this.#keepLoss(node, inode.unreportedLoss);
    this.#fewestSinceEvictingAll = Math.min(this.#fewestSinceEvictingAll, this.#inodes.size);
    this.#setName(inode, undefined);
    this.#parts.kernelCache.forget(node);
  }

  /**
   * The kernel would keep inodes until the machine's memory runs short. This makes it let go of the
   * oldest.
   */
  async evictBeyond(maxInodes: number): Promise<void> {
    this.#maxInodes = maxInodes;
    if (this.#evicting || this.#inodes.size <= maxInodes) return;
    const oldest = this.#takeOldest(Math.min(MAX_EVICTED_AT_ONCE, this.#inodes.size - maxInodes));
    this.#evicting = true;
    if (!(await this.#parts.kernel.device.prune(oldest.map(([, { node }]) => node))))
      await this.#evictAll();
    this.#evicting = false;
  }

  /**
   * For a kernel that cannot prune. Dropping single names is no way out, since that detaches
   * whatever is mounted on them, in namespaces that this process cannot see.
   */
  async #evictAll(): Promise<void> {
    // What the last time left is in use, so it is only worth doing again once more has come.
    if (this.#inodes.size <= this.#fewestSinceEvictingAll + this.#maxInodes / 4) return;
    this.#fewestSinceEvictingAll = this.#inodes.size;
    try {
      await this.#parts.kernel.device.pruneAll();
    } catch (error) {
      if (!this.#hasWarned)
        this.#parts.warn(
          `the kernel holds over ${this.#maxInodes} inodes, and memory grows with them: Linux before 6.18 gives them up only at a remount, and ${messageOf(error)}`,
        );
      this.#hasWarned = true;
    }
  }

  /** A directory goes to the back of the line, since it stays while anything below it does. */
  #takeOldest(count: number): [nameKey: string, Inode][] {
    const oldest: [string, Inode][] = [];
    for (const entry of this.#byName) {
      const [, inode] = entry;
      if (inode instanceof FileInode && inode.handles.length > 0) continue;
      if (oldest.push(entry) === count) break;
    }
    for (const [nameKey, inode] of oldest)
      this.#setName(inode, inode instanceof DirectoryInode ? nameKey : undefined);
    return oldest;
  }

  #setName(inode: Inode, nameKey: string | undefined): void {
    if (inode.nameKey && this.#byName.get(inode.nameKey) === inode)
      this.#byName.delete(inode.nameKey);
    inode.nameKey = nameKey;
    if (nameKey) this.#byName.set(nameKey, inode);
  }

  #count<T extends Inode>(inode: T): T {
    this.#inodes.set(inode.node, inode);
    inode.lookups++;
    inode.unreportedLoss ??= this.#losses.get(inode.node);
    this.#losses.delete(inode.node);
    return inode;
  }

  #keepLoss(node: bigint, loss: unknown): void {
    this.#losses.set(node, loss);
    const [oldest] = this.#losses.keys();
    if (this.#losses.size > MAX_KEPT_LOSSES) this.#losses.delete(oldest as bigint);
  }
}
