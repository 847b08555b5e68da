import { READ } from '../../../core/filesystem/permissions.ts';
import type { File } from '../../../core/protocol/mds-operations.ts';
import { readRange } from '../../files/contents.ts';
import type { FileInode } from './file-inode.ts';
import type { MountParts } from './parts.ts';

// Before a `read`, the kernel asks for the file's attributes, and so learns of other clients' writes.
// It asks nothing before `splice`, `sendfile`, `copy_file_range` or a page fault. Those end at the size
// that it last heard of, and use whatever pages it has. So the mount tells it: when a lock is taken,
// and now and then for each file that stays open.

/** A file is looked at after this share of the time since it last changed. */
const SHARE_OF_AGE = 0.1;
const MAX_INTERVAL_MS = 30_000;
const MAX_FILES_PER_ROUND = 64;

export class PageKeeper {
  readonly #parts: MountParts;
  /** The files that were open in the last round, with those that have waited longest first. */
  #dueAt = new Map<FileInode, number>();
  #isLooking = false;

  constructor(parts: MountParts) {
    this.#parts = parts;
  }

  /**
   * Gives the kernel the pages and the size of this version. It can be told of a greater size only by
   * being handed the last byte, which would undo a write to that byte at the same moment. So
   * `isQuiet` must say that no program here can make one.
   */
  async catchUp(inode: FileInode, file: File, isQuiet: () => boolean): Promise<void> {
    const { cluster, kernel, access } = this.#parts;
    const { size } = file.attributes;
    const reader =
      access & READ ? inode.granted : inode.handles.find(({ readable }) => readable)?.file;
    if (reader && size > inode.last.size && !inode.local && isQuiet()) {
      const lastByte = await readRange(cluster, reader, size - 1, 1, 'none');
      if (lastByte.length > 0 && size > inode.last.size && isQuiet()) {
        inode.last.size = size;
        inode.pagesVersion = undefined;
        inode.growing = kernel.device.storeBytes(inode.node, size - 1, lastByte);
        await inode.growing;
      }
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

  /** Call it once a second. It never fails, since the next round tries again. */
  async lookAtOpenFiles(): Promise<void> {
    if (this.#isLooking) return;
    this.#isLooking = true;
    const now = this.#now();
    const open = new Set(
      this.#parts.handles.values().flatMap((each) => (each.readable ? each.inode : [])),
    );
    this.#dueAt = new Map([...this.#dueAt].filter(([inode]) => open.has(inode)));
    const due = [...this.#dueAt].filter(([, at]) => at <= now).slice(0, MAX_FILES_PER_ROUND);
    for (const inode of open) if (!this.#dueAt.has(inode)) this.#dueAt.set(inode, now);
    await Promise.allSettled(due.map(([inode]) => this.#lookAt(inode)));
    this.#isLooking = false;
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

  #now(): number {
    return this.#parts.cluster.environment.clock.monotonicMs();
  }
}
