import { DirPathError, messageOf } from '../../../core/errors.ts';
import type { File } from '../../../core/protocol/mds-operations.ts';
import { ROOT_NODE } from '../kernel/protocol.ts';
import { inodeNumber } from '../kernel/replies.ts';
import { Refusal } from '../kernel/request.ts';
import { DirectoryInode } from './directory-inode.ts';
import { FileInode } from './file-inode.ts';
import type { MountParts } from './parts.ts';

const MAX_EVICTED_AT_ONCE = 20_000;

const placeOf = ({ node }: DirectoryInode, name: Buffer): string =>
  `${node}/${name.toString('latin1')}`;

export type Inode = DirectoryInode | FileInode;

/**
 * The inodes that the kernel refers to. It counts the replies that named each, and says when it has
 * let go.
 */
export class Inodes {
  readonly #parts: MountParts;
  readonly #inodes = new Map<bigint, Inode>();
  /** By the name that each was last found under, oldest first. */
  readonly #places = new Map<string, Inode>();
  #evicting = false;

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

  isOpen(node: bigint): boolean {
    const inode = this.#inodes.get(node);
    return inode instanceof FileInode && inode.handles.size > 0;
  }

  /** The known one, or one that is not counted yet. */
  directoryById(id: number): DirectoryInode {
    const node = inodeNumber('directory', id);
    return (
      (this.#inodes.get(node) as DirectoryInode | undefined) ??
      new DirectoryInode(this.#parts, node, id)
    );
  }

  /** For a reply in this turn that names it. */
  countDirectory(found: DirectoryInode, parent: DirectoryInode, name: Buffer): void {
    const inode = this.#count(
      (this.#inodes.get(found.node) as DirectoryInode | undefined) ?? found,
    );
    inode.parent = parent.id;
    this.#place(inode, placeOf(parent, name));
  }

  /** Likewise. */
  countFile(file: File, parent: DirectoryInode, name: Buffer): FileInode {
    const known = this.#inodes.get(inodeNumber(file.attributes.type, file.id)) as
      | FileInode
      | undefined;
    const inode = this.#count(known ?? new FileInode(this.#parts, file));
    this.#place(inode, placeOf(parent, name));
    return inode;
  }

  /** What was last found under a name. */
  at(parent: DirectoryInode, name: Buffer): Inode | undefined {
    return this.#places.get(placeOf(parent, name));
  }

  /** Changes in a directory that were acknowledged could not be stored. */
  lose(directory: number, files: number[], error: unknown): void {
    const loss = new DirPathError('EIO', messageOf(error));
    for (const inode of this.#inodes.values())
      if (inode instanceof DirectoryInode && inode.id === directory) inode.loss = loss;
    for (const id of files)
      (this.#inodes.get(inodeNumber('file', id)) as FileInode | undefined)?.lose(loss);
  }

  renamed(source: DirectoryInode, fromName: Buffer, target: DirectoryInode, toName: Buffer): void {
    const inode = this.#places.get(placeOf(source, fromName));
    if (inode) this.#place(inode, placeOf(target, toName));
    else this.#places.delete(placeOf(target, toName));
  }

  forget(node: bigint, lookups: number): void {
    const inode = this.#inodes.get(node);
    if (!inode || node === ROOT_NODE) return;
    inode.lookups -= lookups;
    if (inode.lookups > 0) return;
    this.#inodes.delete(node);
    this.#place(inode, undefined);
    this.#parts.kernelCache.forget(node);
  }

  /**
   * The kernel would keep files until the machine's memory runs short. This makes it let go of the
   * oldest.
   */
  async evictBeyond(maxInodes: number): Promise<void> {
    if (this.#evicting) return;
    const excess = Math.min(MAX_EVICTED_AT_ONCE, this.#inodes.size - maxInodes);
    const evictions: Promise<unknown>[] = [];
    for (const [place, inode] of this.#places) {
      if (evictions.length >= excess) break;
      if (inode instanceof DirectoryInode || inode.handles.size > 0) continue;
      this.#place(inode, undefined);
      const [parent, name] = place.split('/') as [string, string];
      evictions.push(
        this.#parts.kernel.device.invalidateName(
          BigInt(parent),
          Buffer.from(name, 'latin1'),
          'drop',
        ),
      );
    }
    this.#evicting = true;
    await Promise.all(evictions);
    this.#evicting = false;
  }

  #place(inode: Inode, place: string | undefined): void {
    if (inode.place && this.#places.get(inode.place) === inode) this.#places.delete(inode.place);
    inode.place = place;
    if (place) this.#places.set(place, inode);
  }

  #count<T extends Inode>(inode: T): T {
    this.#inodes.set(inode.node, inode);
    inode.lookups++;
    return inode;
  }
}
