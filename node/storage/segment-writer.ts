import { type Deferred, deferred } from '../../core/concurrency.ts';
import type { Clock } from '../../core/environment.ts';
import { DirPathError } from '../../core/errors.ts';
import { MAX_BYTES_IN_FLIGHT, MiB } from '../../core/limits.ts';
import type { SegmentFiles } from './disk.ts';

/** A sync costs little beside this much, and a larger group would keep its first chunk waiting. */
const GROUP_BYTES = 8 * MiB;
const MAX_QUEUED_BYTES = 2 * MAX_BYTES_IN_FLIGHT;

export interface Spot {
  segment: number;
  offset: number;
}

interface Append {
  bytes: Buffer;
  stored(spot: Spot): void;
  done: Deferred<void>;
}

/**
 * Appends to one segment, the head, until that is full. Whatever arrives during a write goes out in
 * the next one. It never returns to a segment that it has left or that an earlier process wrote, so
 * the remains of a failed write are only dead bytes.
 */
export class SegmentWriter {
  /** Of every segment. Bytes count from the step in which their `stored` is called. */
  readonly sizes = new Map<number, number>();
  readonly #files: SegmentFiles;
  readonly #clock: Clock;
  readonly #queue: Append[] = [];
  #queuedBytes = 0;
  #writtenBytes = 0;
  #head: number | undefined;
  #lastSegment = 0;
  #draining = false;
  #lastWrite = Promise.resolve();
  #closed = false;

  constructor(files: SegmentFiles, clock: Clock) {
    this.#files = files;
    this.#clock = clock;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get queuedBytes(): number {
    return this.#queuedBytes;
  }

  /** By this process. Failed writes count too, since they may have left any part. */
  get writtenBytes(): number {
    return this.#writtenBytes;
  }

  async load(): Promise<void> {
    for (const [segment, bytes] of await this.#files.list()) {
      this.sizes.set(segment, bytes);
      this.#lastSegment = Math.max(this.#lastSegment, segment);
    }
  }

  /** `stored` is called once the bytes are durable, and before their segment counts as sealed. */
  async append(bytes: Buffer, stored: Append['stored']): Promise<void> {
    if (this.#queuedBytes > MAX_QUEUED_BYTES)
      throw new DirPathError('EAGAIN', 'too many chunks are waiting for the disk');
    const done = deferred();
    this.#queue.push({ bytes, stored, done });
    this.#queuedBytes += bytes.length;
    if (!this.#draining) this.#clock.soon(() => void this.#drain());
    this.#draining = true;
    return done.promise;
  }

  /** Once it resolves, nothing more is stored in this segment. */
  async seal(segment: number): Promise<void> {
    if (this.#head === segment) this.#head = undefined;
    await this.#lastWrite;
  }

  /** Chunks that were appended to a file which is only held open would be lost. */
  async leaveHeadIfGone(): Promise<void> {
    const head = this.#head;
    // A head without a size is still being created.
    if (head === undefined || !this.sizes.has(head)) return;
    if (!(await this.#files.list()).has(head)) await this.seal(head);
  }

  /** From here on every append fails, also one that is under way. */
  close(): void {
    this.#closed = true;
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      this.#head ??= ++this.#lastSegment;
      this.#lastWrite = this.#writeGroup(this.#head);
      await this.#lastWrite;
    }
    this.#draining = false;
  }

  async #writeGroup(segment: number): Promise<void> {
    const start = this.sizes.get(segment) ?? 0;
    const limit = Math.min(start + GROUP_BYTES, this.#files.fullBytes);
    let end = start;
    let count = 0;
    for (const { bytes } of this.#queue) {
      count++;
      end += bytes.length;
      if (end >= limit) break;
    }
    const group = this.#queue.splice(0, count);
    const pieces = group.map(({ bytes }) => bytes);
    if (end >= this.#files.fullBytes) this.#head = undefined;
    try {
      this.#checkOpen();
      await this.#files.append(segment, start, pieces);
      this.#checkOpen();
      this.sizes.set(segment, end);
      let offset = start;
      for (const { bytes, stored, done } of group) {
        stored({ segment, offset });
        offset += bytes.length;
        done.resolve();
      }
    } catch (error) {
      this.#head = undefined;
      this.sizes.set(segment, end);
      for (const { done } of group) done.reject(error);
    }
    this.#queuedBytes -= end - start;
    this.#writtenBytes += end - start;
  }

  #checkOpen(): void {
    if (this.#closed) throw new DirPathError('EAGAIN', 'the server is stopping');
  }
}
