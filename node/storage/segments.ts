import type { Clock } from '../../core/environment.ts';
import { invariant } from '../../core/errors.ts';
import type { ChunkPlace } from '../schema/values.ts';
import type { SegmentFiles } from './disk.ts';
import { type PlaceStore, Places } from './places.ts';
import { SegmentWriter, type Spot } from './segment-writer.ts';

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
//      so are durable.
//
// So recovery finds each chunk in its old place or its new one, and both have its bytes. What a
// crash leaves behind is dead bytes, which compaction gives back, or a place without a row, which
// the scrub drops.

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

  constructor(files: SegmentFiles, store: PlaceStore, clock: Clock) {
    this.places = new Places(store);
    this.#files = files;
    this.#store = store;
    this.#writer = new SegmentWriter(files, clock);
  }

  get closed(): boolean {
    return this.#writer.closed;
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

  /** Durable once it resolves. An empty chunk needs no place. */
  async store(slot: number, chunk: number, bytes: Buffer): Promise<void> {
    if (bytes.length === 0) return;
    const { length } = bytes;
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

  /** False if it still holds a chunk. */
  async removeIfEmpty(segment: number): Promise<boolean> {
    await this.seal(segment);
    if (!this.#isEmpty(segment)) return false;
    await this.#store.sync();
    invariant(this.places.liveBytes(segment) === 0, 'a sealed segment gets no further chunk');
    await this.#files.remove(segment);
    this.#writer.sizes.delete(segment);
    this.places.forget(segment);
    return true;
  }

  close(): void {
    this.#writer.close();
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
