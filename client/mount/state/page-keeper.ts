import { within } from '../../../core/environment.ts';
import { READ } from '../../../core/filesystem/permissions.ts';
import type { File } from '../../../core/protocol/mds-operations.ts';
import { readRange } from '../../files/contents.ts';
import type { FileInode } from './file-inode.ts';
import type { MountParts } from './parts.ts';

// Before a `read`, the kernel asks for the file's attributes, and so learns of other clients' writes.
// It asks nothing before `splice`, `sendfile`, `copy_file_range` or a page fault. Those end at the
// size that it last heard of, and use whatever pages it has. So the mount tells it: when a lock is
// taken, and now and then for each file that stays open.
//
// Pages can simply be dropped, and a short read then shows a smaller size. A greater one can be told
// only by handing the kernel the file's last byte. That must not undo a write of this machine, so:
//
//   - It is done only for a byte beyond `inode.last.size`, which counts this mount's own writes.
//   - The pages go first. A changed one would later be written out with zeros up to the new size.
//   - The caller vouches that no program here is writing that byte, and a new writer waits.

/** A file is looked at after this share of the time since it last changed. */
const SHARE_OF_AGE = 0.1;
const MAX_INTERVAL_MS = 30_000;
const MAX_LOOKS_AT_ONCE = 64;
/** A lock does not wait longer for an OSD. The next `read` or `stat` then brings the size. */
const MAX_LAST_BYTE_MS = 2000;

export class PageKeeper {
  readonly #parts: MountParts;
  /** The files that were open in the last round, with those that have waited longest first. */
  #dueAt = new Map<FileInode, number>();
  readonly #looking = new Set<FileInode>();

  constructor(parts: MountParts) {
    this.#parts = parts;
  }

  /** Gives the kernel the pages of this version, and its size if `isQuiet` vouches as above. */
  async catchUp(inode: FileInode, file: File, isQuiet: () => boolean): Promise<void> {
    const { size } = file.attributes;
    if (size > inode.last.size && !inode.local && isQuiet()) {
      if (!(await this.#parts.kernel.device.dropPages(inode.node))) return;
      await this.#grow(inode, size, isQuiet);
      inode.pagesVersion = undefined;
    }
    await inode.dropPagesBefore(file.version);
  }

  /** Before Linux 6.6 such a write leaves the kernel's pages as they were. */
  async afterDirectWrite(inode: FileInode): Promise<void> {
    const { features, device } = this.#parts.kernel;
    if (features.has('mapDirectFiles')) return;
    inode.pagesVersion = undefined;
    if (inode.handles.some(({ readable }) => readable)) await device.dropPages(inode.node);
  }

  /** Call it once a second. */
  lookAtOpenFiles(): void {
    const { cluster, kernel, handles } = this.#parts;
    // There `read` rests on the kernel's size, and a notification can make it ignore a reply with
    // a newer one.
    if (cluster.consistency === 'strict' && !kernel.features.has('mapDirectFiles')) return;
    const now = this.#now();
    const open = new Set(
      handles.values().flatMap(({ readable, inode }) => (readable ? inode : [])),
    );
    this.#dueAt = new Map([...this.#dueAt].filter(([inode]) => open.has(inode)));
    const due = [...this.#dueAt].filter(([inode, at]) => at <= now && !this.#looking.has(inode));
    for (const inode of open) if (!this.#dueAt.has(inode)) this.#dueAt.set(inode, now);
    for (const [inode] of due.slice(0, MAX_LOOKS_AT_ONCE - this.#looking.size)) {
      this.#looking.add(inode);
      // After a failure, the next round tries again.
      this.#lookAt(inode)
        .catch(() => {})
        .finally(() => this.#looking.delete(inode));
    }
  }

  async #lookAt(inode: FileInode): Promise<void> {
    const { cluster } = this.#parts;
    const isStrict = cluster.consistency === 'strict';
    this.#dueAt.delete(inode);
    this.#dueAt.set(inode, 0);
    // Its own writes change the version too, and would cost a database its pages every second.
    if (inode.local || (!isStrict && inode.handles.some(({ hasWritten }) => hasWritten))) return;
    const { file } = await inode.current();
    const ageMs = cluster.environment.clock.wallMs() - Number(file.attributes.ctimeNs / 1_000_000n);
    if (!isStrict)
      this.#dueAt.set(inode, this.#now() + Math.min(MAX_INTERVAL_MS, ageMs * SHARE_OF_AGE));
    // The kernel has asked for this version itself.
    if (file.version === inode.last.version) return;
    await this.catchUp(inode, file, () => !inode.handles.some(({ writable }) => writable));
  }

  async #grow(inode: FileInode, size: number, isQuiet: () => boolean): Promise<void> {
    const { cluster, kernel, access } = this.#parts;
    const file =
      access & READ ? inode.granted : inode.handles.find(({ readable }) => readable)?.file;
    if (!file) return;
    const reading = inode.flush().then(() => readRange(cluster, file, size - 1, 1, 'none'));
    const lastByte = await within(cluster.environment.clock, MAX_LAST_BYTE_MS, reading).catch(
      () => undefined,
    );
    if (!lastByte?.length || !isQuiet()) return;
    inode.reaches(size);
    inode.growing = kernel.device.storeBytes(inode.node, size - 1, lastByte);
    await inode.growing;
  }

  #now(): number {
    return this.#parts.cluster.environment.clock.monotonicMs();
  }
}
