import type { Clock } from '../../core/environment.ts';
import { MAX_CHUNKS_PER_COMMIT } from '../../core/limits.ts';
import type { Granted } from '../../core/protocol/values.ts';

const MAX_FILES = 1024;
const MAX_PER_FILE = 4 * MAX_CHUNKS_PER_COMMIT;
/** A quarter of a grant's life, which leaves the rest for the upload. */
const USABLE_MS = 60_000;

interface Spare {
  chunk: Granted;
  usableUntil: number;
}

/**
 * Chunk ids that came with a file's last commits, for its next ones. Each is handed out once. One
 * that is never used expires on the MDS like any upload.
 */
export class SpareChunks {
  readonly #clock: Clock;
  /** The files that had a commit, the latest last. */
  readonly #byFile = new Map<number, Spare[]>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Most files are written once, and spares for those would only have to be collected. */
  isWorthAsking(file: number): boolean {
    return this.#byFile.has(file);
  }

  /** Up to `count`. */
  take(file: number, count: number): Granted[] {
    const spares = this.#byFile.get(file) ?? [];
    const now = this.#clock.monotonicMs();
    while (spares[0] && spares[0].usableUntil <= now) spares.shift();
    return spares.splice(0, count).map(({ chunk }) => chunk);
  }

  /** After each commit, with whatever it gave. */
  add(file: number, chunks: Granted[]): void {
    const usableUntil = this.#clock.monotonicMs() + USABLE_MS;
    const spares = this.#byFile.get(file) ?? [];
    // A reply's bytes are slices that would keep a larger buffer alive.
    for (const { id, grant } of chunks)
      spares.push({ chunk: { id, grant: Buffer.alloc(grant.length, grant) }, usableUntil });
    this.#byFile.delete(file);
    this.#byFile.set(file, spares.slice(-MAX_PER_FILE));
    const [oldest] = this.#byFile.keys();
    if (this.#byFile.size > MAX_FILES) this.#byFile.delete(oldest as number);
  }

  /** After a failure, whose cause may have voided the others too. */
  drop(file: number): void {
    this.#byFile.delete(file);
  }
}
