import { MiB } from '../../../core/limits.ts';

const BLOCK_BYTES = 2 * MiB;
const MAX_BLOCKS_AHEAD = 8;
/** For all files of a mount together. */
const MAX_BLOCKS = 64;
/** The kernel has several reads under way, so they arrive a little out of order. */
const SLACK_BYTES = MiB;
/** A file gives up its blocks once others have had this many reads since its last. */
const IDLE_READS = 1024;
const MIN_RUN_BYTES = 256 * 1024;

export type Fetch = (offset: number, length: number) => Promise<Buffer>;

/** Fetches ahead of a program that reads one open file in order. */
export class ReadAhead {
  static #blocksInUse = 0;
  static #reads = 0;
  static readonly #holders = new Set<ReadAhead>();
  readonly #fetch: Fetch;
  readonly #blocks = new Map<number, Promise<Buffer>>();
  #version: number | undefined;
  #readAt = 0;
  #next = 0;
  #runBytes = 0;

  constructor(fetch: Fetch) {
    this.#fetch = fetch;
  }

  /** Notes a read. True if it continues a run that is long enough to go through `read`. */
  follows(offset: number, length: number): boolean {
    const continues =
      offset >= this.#next - SLACK_BYTES &&
      offset <= this.#next + Math.min(SLACK_BYTES, 2 * length);
    this.#runBytes = continues
      ? this.#runBytes + Math.max(0, Math.min(length, offset + length - this.#next))
      : 0;
    this.#next = continues ? Math.max(this.#next, offset + length) : offset + length;
    if (!continues) this.clear();
    return this.#runBytes >= MIN_RUN_BYTES;
  }

  /**
   * `version` and `size` must be the file's present ones: a block is used only if they have held
   * since its fetch.
   */
  async read(offset: number, length: number, version: number, size: number): Promise<Buffer[]> {
    if (version !== (this.#version ?? version)) {
      // The run must begin anew, or each read of a file that keeps changing would fetch all the
      // blocks again.
      this.clear();
      this.#version = version;
      this.#runBytes = 0;
      return [await this.#fetch(offset, length)];
    }
    this.#version = version;
    this.#readAt = ++ReadAhead.#reads;
    ReadAhead.#holders.add(this);
    for (const holder of ReadAhead.#holders)
      if (ReadAhead.#reads - holder.#readAt > IDLE_READS) holder.clear();
    const end = Math.min(size, offset + length);
    const first = Math.floor(offset / BLOCK_BYTES);
    const last = Math.ceil(end / BLOCK_BYTES) - 1;
    for (const index of this.#blocks.keys()) if (index < first - 1) this.#drop(index);
    const ahead = Math.min(MAX_BLOCKS_AHEAD, Math.floor(this.#runBytes / BLOCK_BYTES) + 1);
    for (let index = first; index <= last + ahead && index * BLOCK_BYTES < size; index++)
      this.#start(index);
    const pieces: Promise<Buffer>[] = [];
    for (let index = first; index <= last; index++) {
      const start = index * BLOCK_BYTES;
      const from = Math.max(offset, start);
      const to = Math.min(end, start + BLOCK_BYTES);
      if (from >= to) continue;
      // A block may have failed on bytes outside this read, so then fetch just the wanted range.
      const alone = (): Promise<Buffer> => this.#fetch(from, to - from);
      pieces.push(
        this.#blocks.get(index)?.then((block) => block.subarray(from - start, to - start), alone) ??
          alone(),
      );
    }
    return Promise.all(pieces);
  }

  clear(): void {
    ReadAhead.#holders.delete(this);
    for (const index of this.#blocks.keys()) this.#drop(index);
  }

  #start(index: number): void {
    if (this.#blocks.has(index) || ReadAhead.#blocksInUse >= MAX_BLOCKS) return;
    const block = this.#fetch(index * BLOCK_BYTES, BLOCK_BYTES);
    block.catch(() => {});
    this.#blocks.set(index, block);
    ReadAhead.#blocksInUse++;
  }

  #drop(index: number): void {
    this.#blocks.delete(index);
    ReadAhead.#blocksInUse--;
  }
}
