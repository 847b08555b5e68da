import type { DiskReport } from '../../core/cluster/report.ts';
import type { Clock } from '../../core/environment.ts';
import { DirPathError, invariant } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { ChunkPlace } from '../schema/values.ts';
import type { SegmentFiles } from './disk.ts';
import { type PlaceStore, Places } from './places.ts';
import { SegmentWriter, type Spot } from './segment-writer.ts';
import { nextTurn } from './turns.ts';

// An OSD appends chunks to large files, its segments. Where a chunk lies is each server's own
// matter: the replicated row has only its size and checksums. A segment has these states:
//
//   head     Chunks are appended to it, and never changed.
//   sealed   It is full, a write to it failed, its process ended, or compaction has chosen it. Its
//            chunks die as their rows are deleted, and osd/compaction.ts moves the rest to the head.
//   removed  No place names it any more.
//
// Three rules keep every chunk through a crash at any point:
//
//   1. Bytes are durable before the place that names them is recorded.
//   2. A place is durable before the chunk counts as stored, and so before its row is written on
//      any copy. It is dropped after the row's deletion, in the same log.
//   3. A segment is removed only once it is sealed, no place names it, and the records that made it
//      so are durable. None is removed while the places are in doubt.
//
// So recovery finds each chunk in its old place or its new one, and both have its bytes. What a
// crash leaves behind is dead bytes, which compaction gives back, or a place without a row, which
// the scrub drops.

/**
 * New chunks leave this much free: half for the compaction of one segment, and half for the log.
 * The reserve alone cannot ensure it, since a primary learns late that a disk is full.
 */
const FLOOR_BYTES = 64 * MiB;

export interface SegmentUsage {
  segment: number;
  bytes: number;
  liveBytes: number;
}

export class Segments {
  readonly places: Places;
  readonly #files: SegmentFiles;
  readonly #store: PlaceStore;
  readonly #writer: SegmentWriter;
  readonly #clock: Clock;
  #reconciling: Promise<void> | undefined;
  /** The writer's count of written bytes at which the disk is down to its floor. */
  #writeLimit = Number.POSITIVE_INFINITY;

  constructor(files: SegmentFiles, store: PlaceStore, clock: Clock) {
    this.places = new Places(store);
    this.#files = files;
    this.#store = store;
    this.#clock = clock;
    this.#writer = new SegmentWriter(files, clock);
  }

  get closed(): boolean {
    return this.#writer.closed;
  }

  get hasFiles(): boolean {
    return this.#writer.sizes.size > 0;
  }

  load(): Promise<void> {
    return this.#writer.load();
  }

  usage(): SegmentUsage[] {
    return Array.from(this.#writer.sizes, ([segment, bytes]) => ({
      segment,
      bytes,
      liveBytes: this.places.liveBytes(segment),
    }));
  }

  /** Takes a measurement, which then limits how much `store` accepts. */
  async measureRoom(measure: () => Promise<DiskReport>): Promise<DiskReport> {
    // Read first, since the measurement may miss a write that ends while it is taken.
    const { writtenBytes } = this.#writer;
    const disk = await measure();
    // The floor stays below a small reserve, so that a disk shows as full when it refuses chunks.
    const floorBytes = Math.min(FLOOR_BYTES, disk.reserveBytes / 2);
    this.#writeLimit = writtenBytes + disk.freeBytes - floorBytes;
    return disk;
  }

  /** Durable once it resolves. An empty chunk needs no place. */
  async store(slot: number, chunk: number, bytes: Buffer): Promise<void> {
    if (bytes.length === 0) return;
    const { length } = bytes;
    if (this.#writer.writtenBytes + this.#writer.queuedBytes + length > this.#writeLimit)
      throw new DirPathError('ENOSPC', 'a disk is full; delete files or add space');
    await this.#append(bytes, (spot) => this.places.put({ slot, chunk, length, ...spot }));
    await this.#store.sync();
  }

  /** Gives fewer bytes, or none, if the segment is short or has been removed. */
  read(place: ChunkPlace, start = 0, length = place.length): Promise<Buffer> {
    return this.#files.read(place.segment, place.offset + start, length);
  }

  /** `bytes` are those at `from`. */
  move(from: ChunkPlace, bytes: Buffer): Promise<void> {
    invariant(bytes.length === from.length, 'a chunk is moved whole');
    return this.#append(bytes, (spot) => this.places.move(from, { ...from, ...spot }));
  }

  seal(segment: number): Promise<void> {
    return this.#writer.seal(segment);
  }

  /** A file that has vanished stays readable while it is open, which hides the loss. */
  async reopenFiles(): Promise<void> {
    await this.#writer.leaveHeadIfGone();
    await this.#files.close();
  }

  /** Resolves once the places are no longer in doubt, or the segments are closed. */
  async reconcile(): Promise<void> {
    while (this.places.inDoubt && !this.closed) {
      this.#reconciling ??= this.#reconcileInTurns().finally(() => {
        this.#reconciling = undefined;
      });
      await this.#reconciling;
    }
  }

  /** False if it still holds a chunk, or may. */
  async removeIfEmpty(segment: number): Promise<boolean> {
    await this.seal(segment);
    if (!this.#isEmpty(segment) || this.places.inDoubt) return false;
    await this.#store.sync();
    if (this.places.inDoubt) return false;
    invariant(this.places.liveBytes(segment) === 0, 'a sealed segment gets no further chunk');
    await this.#files.remove(segment);
    this.#writer.sizes.delete(segment);
    this.places.forget(segment);
    return true;
  }

  close(): void {
    this.#writer.close();
  }

  async #reconcileInTurns(): Promise<void> {
    for (const _ of this.places.reconcile()) {
      await nextTurn(this.#clock);
      if (this.closed) return;
    }
  }

  #isEmpty(segment: number): boolean {
    return this.places.liveBytes(segment) === 0 && this.places.inSegment(segment, 1).length === 0;
  }

  #append(bytes: Buffer, stored: (spot: Spot) => void): Promise<void> {
    return this.#writer.append(bytes, (spot) => {
      const size = this.#writer.sizes.get(spot.segment) ?? 0;
      invariant(spot.offset + bytes.length <= size, 'a place names only durable bytes');
      stored(spot);
    });
  }
}
