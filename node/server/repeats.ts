import { hashId, hashName } from '../../core/filesystem/placement.ts';

const GENERATION_MS = 8000;
const MAX_GENERATION = 65_536;
/** V8 stores numbers of this size without allocating. */
const SMALL = 2 ** 30 - 1;

/** The fields that tell one read from another. */
export interface Read {
  directory?: { id: number; shard: number };
  file?: { id: number };
  name?: Buffer;
  cursor?: Buffer | null;
  offset?: number;
}

/**
 * Tells a read that a reader could have answered from its cache from one that is part of a scan. It
 * is an estimate.
 */
export class Repeats {
  #recent = new Set<number>();
  #earlier = new Set<number>();
  #rotatedAtMs = 0;

  isRepeat({ directory, file, name, cursor, offset }: Read): boolean {
    const bytes = name ?? cursor;
    const detail = bytes ? hashName(bytes) : (offset ?? directory?.shard ?? -1);
    const key = hashId((directory ?? file)?.id ?? 0, hashId(detail, 0)) & SMALL;
    if (this.#recent.has(key)) return true;
    if (this.#recent.size < MAX_GENERATION) this.#recent.add(key);
    return this.#earlier.has(key);
  }

  tick(nowMs: number): void {
    if (nowMs - this.#rotatedAtMs < GENERATION_MS) return;
    [this.#earlier, this.#recent, this.#rotatedAtMs] = [this.#recent, new Set(), nowMs];
  }
}
