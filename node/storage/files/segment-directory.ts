import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, readdir, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { lengthOf } from '../../../core/codec.ts';
import { forEachParallel } from '../../../core/concurrency.ts';
import { MiB } from '../../../core/limits.ts';
import { syncDirectory } from '../../../core/system/durable-file.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { readAt, rethrowWriteError } from './io.ts';

/** Small enough for the compaction of one to fit in the least default reserve of a disk. */
const SEGMENT_BYTES = 32 * MiB;
const MAX_OPEN_SEGMENTS = 256;
const PARALLEL_STATS = 16;

/** The `SegmentFiles` of a data directory. A segment's name is its number. */
export class SegmentDirectory {
  readonly fullBytes = SEGMENT_BYTES;
  readonly #root: string;
  /** The least recently used comes first. */
  readonly #handles = new Map<number, Promise<FileHandle>>();
  #hasRoot = false;

  constructor(root: string) {
    this.#root = root;
  }

  async append(segment: number, position: number, pieces: Buffer[]): Promise<void> {
    if (position === 0) await this.#create(segment).catch(rethrowWriteError);
    try {
      await this.#write(segment, position, pieces);
    } catch (error) {
      // The remains may hold the disk's last free bytes. If this fails too, they are dead bytes.
      await this.#use(segment, (handle) => handle.truncate(position)).catch(() => {});
      rethrowWriteError(error);
    }
  }

  async read(segment: number, position: number, length: number): Promise<Buffer> {
    const reading = this.#use(segment, (handle) => readAt(handle, position, length));
    return (await unlessMissing(reading)) ?? Buffer.alloc(0);
  }

  async remove(segment: number): Promise<void> {
    // In this order, or a reader could open it again, and its space would stay in use.
    await rm(this.#pathOf(segment), { force: true });
    await this.#release(segment);
  }

  async list(): Promise<Map<number, number>> {
    const names = (await unlessMissing(readdir(this.#root))) ?? [];
    const segments = names.filter((name) => /^[1-9]\d*$/.test(name)).map(Number);
    const sizes = new Map<number, number>();
    await forEachParallel(segments, PARALLEL_STATS, async (segment) => {
      const stats = await unlessMissing(stat(this.#pathOf(segment)));
      if (stats) sizes.set(segment, stats.size);
    });
    return sizes;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#handles.keys()].map((segment) => this.#release(segment)));
  }

  async #write(segment: number, position: number, pieces: Buffer[]): Promise<void> {
    const length = lengthOf(pieces);
    for (let done = 0; done < length; ) {
      // A write is short only if the rest fails, and the next one then gives the reason.
      const rest = done === 0 ? pieces : [Buffer.concat(pieces).subarray(done)];
      const writing = this.#use(segment, (handle) => handle.writev(rest, position + done));
      done += (await writing).bytesWritten;
    }
  }

  async #create(segment: number): Promise<void> {
    if (!this.#hasRoot) {
      await mkdir(this.#root, { recursive: true });
      await syncDirectory(dirname(this.#root));
      this.#hasRoot = true;
    }
    await writeFile(this.#pathOf(segment), '', { flag: 'wx', mode: 0o660 });
    await syncDirectory(this.#root);
  }

  /**
   * `call` must start its one system call at once. It then comes before any later closing of the
   * handle, which waits for the calls that are under way.
   */
  #use<T>(segment: number, call: (handle: FileHandle) => Promise<T>): Promise<T> {
    const handle = this.#handles.get(segment) ?? this.#open(segment);
    this.#handles.delete(segment);
    this.#handles.set(segment, handle);
    const [oldest] = this.#handles.keys();
    if (this.#handles.size > MAX_OPEN_SEGMENTS) void this.#release(oldest as number);
    return handle.then(call);
  }

  #open(segment: number): Promise<FileHandle> {
    const handle = open(this.#pathOf(segment), constants.O_RDWR | constants.O_DSYNC);
    handle.catch(() => {
      if (this.#handles.get(segment) === handle) this.#handles.delete(segment);
    });
    return handle;
  }

  /** Every write has reported its own outcome, so a failure to close says nothing new. */
  async #release(segment: number): Promise<void> {
    const handle = this.#handles.get(segment);
    this.#handles.delete(segment);
    await handle?.then((opened) => opened.close()).catch(() => {});
  }

  #pathOf(segment: number): string {
    return join(this.#root, String(segment));
  }
}
