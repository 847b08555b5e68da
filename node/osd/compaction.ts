import { lengthOf } from '../../core/codec.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { messageOf } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { Throttle } from '../../core/throttle.ts';
import type { Host } from '../replica/host.ts';
import type { ChunkPlace } from '../schema/values.ts';
import type { Segments } from '../storage/segments.ts';
import { chooseSegment, type Room } from './compaction-choice.ts';

export const COMPACTION_MS = 1000;
const BYTES_PER_SECOND = 32 * MiB;
const STEP_CHUNKS = 256;
const STEP_BYTES = 2 * MiB;
/** The process has four threads for all its files, and requests need them too. */
const PARALLEL_READS = 2;
const RETRY_MS = 60_000;

type CompactionHost = Pick<Host, 'store' | 'environment' | 'logger' | 'counters'>;

/** As many as make a step, and at least one. */
function stepOf(places: ChunkPlace[]): ChunkPlace[] {
  let bytes = 0;
  return places.filter(({ length }, index) => {
    bytes += length;
    return index === 0 || bytes <= STEP_BYTES;
  });
}

/**
 * Gives back the dead bytes of segments, one segment at a time. The head of storage/segments.ts
 * says why a crash loses nothing.
 */
export class SegmentCompaction {
  readonly #host: CompactionHost;
  readonly #segments: Segments;
  readonly #measure: () => Promise<Room>;
  readonly #rate: Throttle;
  /** The segments that could not be emptied, and when to try again. */
  readonly #setAside = new Map<number, number>();

  constructor(host: CompactionHost, measure: () => Promise<Room>) {
    this.#host = host;
    this.#segments = host.store.segments;
    this.#measure = measure;
    this.#rate = new Throttle(host.environment.clock, 1, BYTES_PER_SECOND);
  }

  /** Goes on until no segment is due. */
  async run(): Promise<void> {
    const { environment, logger } = this.#host;
    for (;;) {
      const segment = await this.#choose();
      if (segment === undefined) return;
      try {
        await this.#compact(segment);
      } catch (error) {
        if (this.#segments.closed) return;
        this.#setAside.set(segment, environment.clock.monotonicMs() + RETRY_MS);
        logger.warn({ segment, reason: messageOf(error) }, 'cannot compact a segment');
      }
    }
  }

  async #choose(): Promise<number | undefined> {
    await this.#segments.reconcile();
    const room = await this.#measure();
    if (this.#segments.closed) return undefined;
    const now = this.#host.environment.clock.monotonicMs();
    for (const [segment, until] of this.#setAside) if (until <= now) this.#setAside.delete(segment);
    const usage = this.#segments.usage().filter(({ segment }) => !this.#setAside.has(segment));
    return chooseSegment(usage, room);
  }

  async #compact(segment: number): Promise<void> {
    await this.#segments.seal(segment);
    let last: ChunkPlace | undefined;
    do {
      const step = stepOf(this.#segments.places.inSegment(segment, STEP_CHUNKS, last));
      await this.#move(step);
      last = step.at(-1);
    } while (last);
    const removed = await this.#segments.removeIfEmpty(segment);
    // Places in doubt are reconciled before the next choice, which may be this segment again.
    if (!removed && !this.#segments.places.inDoubt)
      throw new Error('it stays until its unreadable chunks are healed or deleted');
  }

  /**
   * The bytes go as they are, so damage stays where the row's checksums show it. A chunk that
   * cannot be read is left alone, since the failure may pass.
   */
  async #move(places: ChunkPlace[]): Promise<void> {
    const contents = new Map<ChunkPlace, Buffer>();
    await forEachParallel(places, PARALLEL_READS, async (place) => {
      const bytes = await this.#segments.read(place).catch(() => undefined);
      if (bytes?.length === place.length) contents.set(place, bytes);
    });
    await Promise.all(Array.from(contents, ([place, bytes]) => this.#segments.move(place, bytes)));
    const movedBytes = lengthOf([...contents.keys()]);
    this.#host.counters.compactedBytes += movedBytes;
    await this.#rate.spend(movedBytes);
  }
}
