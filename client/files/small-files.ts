import { decodeTrusted, encode } from '../../core/codec.ts';
import { hasCode } from '../../core/errors.ts';
import { INLINE_BYTES, KiB, MiB } from '../../core/limits.ts';
import { MAX_BATCH_BYTES, MAX_BATCH_NAMES } from '../../core/protocol/batch-operations.ts';
import { readLayouts } from '../../core/protocol/listing-operations.ts';
import type { File, Layout } from '../../core/protocol/mds-operations.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { Guesses } from '../cluster/guesses.ts';
import { readLaidOut } from './contents.ts';

/** Such a file is fetched whole when its start is read. */
export const SMALL_FILE_BYTES = 256 * KiB;
const MAX_BYTES = 32 * MiB;
/** What a layout is taken to weigh beside its inline bytes. */
const LAYOUT_BYTES = 1024;
/** The grants for its chunks last a third longer. */
const MAX_AGE_MS = 180_000;
/** In a shuffled training set, guesses are used long after they are made. So the first are many. */
const CREDIT = { first: 4096, most: 4096, perHit: 4, perMiss: 1 / 4 };
/** The first call fetches this many, and each one twice as many as the last. */
const FIRST_FILES = 16;

interface Kept {
  version: number;
  /** A file that is taken back to a checkpoint can have a version for the second time. */
  ctimeNs: bigint;
  askedAt: number;
  weight: number;
  /** Null if the file has changed since, or has too many extents for one layout. */
  layout: Promise<Layout | null>;
  /** While the file is being read. */
  bytes?: Promise<Buffer> | undefined;
}

const weightOf = ({ attributes: { size } }: File): number =>
  LAYOUT_BYTES + (size <= INLINE_BYTES ? size : 0);

/**
 * Reads small files with one call for the layouts of many. It needs no lease of its own: a layout is
 * used only for the version of the file that the caller has under one.
 */
export class SmallFiles {
  readonly #cluster: Cluster;
  readonly #guesses = new Guesses<number>(CREDIT);
  /** By file, oldest first. */
  readonly #kept = new Map<number, Kept>();
  #weight = 0;
  #filesPerCall = FIRST_FILES;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /**
   * Undefined if the caller must read in the usual way. `neighbours` are files of the same slot that
   * are likely to be read soon.
   */
  async read(
    file: File,
    offset: number,
    length: number,
    neighbours: Iterable<File>,
  ): Promise<Buffer | undefined> {
    const found = this.#find(file);
    if (offset > 0 && !found?.bytes) return undefined;
    this.#guesses.used(file.id, found !== undefined);
    const kept = found ?? this.#fetch(file, neighbours);
    const layout = await kept.layout;
    if (!layout) return this.#drop(file.id, kept);
    if (layout.inline.length === layout.size && layout.extents.length === 0)
      return layout.inline.subarray(offset, offset + length);
    const bytes = kept.bytes ?? readLaidOut(this.#cluster, layout, 0);
    // Only what is in the map is weighed, and the rest goes with this call.
    if (this.#kept.get(file.id) === kept) {
      const keeps = offset + length < layout.size;
      this.#reweigh(kept, weightOf(file) + (keeps ? layout.size : 0));
      kept.bytes = keeps ? bytes : undefined;
    }
    try {
      return (await bytes).subarray(offset, offset + length);
    } catch (error) {
      this.#drop(file.id, kept);
      // The chunk was replaced meanwhile, or is damaged in a part that this read may not need.
      if (hasCode(error, 'ENOENT', 'EKEYEXPIRED', 'EIO')) return undefined;
      throw error;
    }
  }

  #now(): number {
    return this.#cluster.environment.clock.monotonicMs();
  }

  #find({ id, version, attributes }: File): Kept | undefined {
    const kept = this.#kept.get(id);
    const isSame = kept?.version === version && kept.ctimeNs === attributes.ctimeNs;
    return isSame && this.#now() - kept.askedAt < MAX_AGE_MS ? kept : undefined;
  }

  #fetch(wanted: File, neighbours: Iterable<File>): Kept {
    const files = new Map([[wanted.id, wanted]]);
    const limit = Math.min(this.#filesPerCall, 1 + this.#guesses.allowed);
    this.#filesPerCall = Math.min(MAX_BATCH_NAMES, 2 * this.#filesPerCall);
    let weight = weightOf(wanted);
    for (const file of limit > 1 ? neighbours : []) {
      const { size } = file.attributes;
      if (size === 0 || size > SMALL_FILE_BYTES || this.#find(file)) continue;
      weight += weightOf(file);
      if (weight > MAX_BATCH_BYTES || files.set(file.id, file).size === limit) break;
    }
    this.#guesses.made([...files.keys()].slice(1));
    const askedAt = this.#now();
    const layouts = this.#cluster.call(readLayouts, {
      files: Array.from(files.values(), ({ id, grant }) => ({ id, grant })),
    });
    const all = Array.from(files.values(), (file, position): Kept => {
      const { id, version, attributes } = file;
      const layout = layouts.then(
        // Decoded anew, since the bytes in a reply are slices that would keep all of it alive.
        ({ [position]: found }) =>
          found?.version === version && found.end === found.size
            ? decodeTrusted<Layout>(Buffer.from(encode(found)))
            : null,
        (error) => {
          this.#drop(id, kept);
          if (position === 0) throw error;
          return null;
        },
      );
      const kept = { version, ctimeNs: attributes.ctimeNs, askedAt, weight: 0, layout };
      this.#drop(id, this.#kept.get(id));
      this.#kept.set(id, kept);
      this.#reweigh(kept, weightOf(file));
      return kept;
    });
    return all[0] as Kept;
  }

  #reweigh(kept: Kept, weight: number): void {
    this.#weight += weight - kept.weight;
    kept.weight = weight;
    for (const [id, oldest] of this.#weight > MAX_BYTES ? this.#kept : []) {
      if (this.#weight <= MAX_BYTES) return;
      this.#drop(id, oldest);
    }
  }

  #drop(id: number, kept: Kept | undefined): undefined {
    if (!kept || this.#kept.get(id) !== kept) return;
    this.#kept.delete(id);
    this.#weight -= kept.weight;
  }
}
