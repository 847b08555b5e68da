import { hasCode } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { type Layout, readLayout } from '../../core/protocol/mds-operations.ts';
import type { GrantedFile } from '../../core/protocol/values.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { readLaidOut, readRange } from './contents.ts';

const STRETCH_BYTES = 16 * MiB;
/** Every write recalls the layouts, so they pay only after this many reads without one. */
const MIN_READS_OF_VERSION = 4;
/** After a stretch that had too many extents for one layout, or that came without a lease. */
const PAUSE_READS = 32;

/**
 * The part from `from` up to `to` of a layout that starts at `start`. Undefined if it does not reach
 * that far, and the file does.
 */
export function narrowed(
  layout: Layout,
  start: number,
  from: number,
  to: number,
): Layout | undefined {
  const end = Math.max(from, Math.min(to, layout.size));
  if (end > layout.end) return undefined;
  const extents = layout.extents.flatMap((extent) => {
    const skipped = Math.max(0, from - extent.start);
    const length = Math.min(extent.length, end - extent.start) - skipped;
    const chunkOffset = extent.chunkOffset + skipped;
    return length > 0 ? { ...extent, start: extent.start + skipped, length, chunkOffset } : [];
  });
  const staged = (layout.staged ?? []).flatMap((piece) => {
    const skipped = Math.max(0, from - piece.start);
    const data = piece.data.subarray(skipped, Math.max(0, end - piece.start));
    return data.length > 0 ? { start: piece.start + skipped, data } : [];
  });
  const inline = layout.inline.subarray(from - start, end - start);
  return { ...layout, end, inline, extents, staged };
}

/**
 * Reads here and there in one open file, as a database does. While the file stays the same, the
 * layouts of long stretches are leased, and a read then asks only an OSD.
 */
export class ScatteredReads {
  readonly #cluster: Cluster;
  readonly #file: GrantedFile;
  #version: number | undefined;
  #readsOfVersion = 0;

  constructor(cluster: Cluster, file: GrantedFile) {
    this.#cluster = cluster;
    this.#file = file;
  }

  /** `version` is the last that was seen. It only decides which way the read takes. */
  async read(offset: number, length: number, version: number): Promise<Buffer> {
    if (version !== this.#version) {
      this.#version = version;
      // A pause goes on, or a file that keeps changing would never have one.
      this.#readsOfVersion = Math.min(0, this.#readsOfVersion);
    }
    const pays = ++this.#readsOfVersion > MIN_READS_OF_VERSION;
    const bytes = pays ? await this.#readInStretch(offset, length) : undefined;
    return bytes ?? readRange(this.#cluster, this.#file, offset, length);
  }

  async #readInStretch(offset: number, length: number): Promise<Buffer | undefined> {
    const start = offset - (offset % STRETCH_BYTES);
    if (offset + length > start + STRETCH_BYTES) return undefined;
    const args = { file: this.#file, offset: start, length: STRETCH_BYTES, withStaged: true };
    const { result, topics } = await this.#cluster.read(readLayout, args, 'eager');
    const isCutShort = result.end < Math.min(result.size, start + STRETCH_BYTES);
    if (isCutShort || topics.length === 0) this.#readsOfVersion = -PAUSE_READS;
    const layout = narrowed(result, start, offset, offset + length);
    if (!layout) return undefined;
    try {
      return await readLaidOut(this.#cluster, layout, offset);
    } catch (error) {
      // A chunk was replaced meanwhile.
      if (hasCode(error, 'ENOENT', 'EKEYEXPIRED')) return undefined;
      throw error;
    }
  }
}
