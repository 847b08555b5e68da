import { type Effect, idKey, PLACES_SLOT, prefixRange, uint16Key } from '../schema/keys.ts';
import type { LogRecord } from '../schema/log-records.ts';
import type { Layout } from '../schema/row-kind.ts';
import { PLACE_ROW, SEGMENT_CONTENT_ROW, SEGMENT_USE_ROW } from '../schema/rows.ts';
import type { ChunkPlace } from '../schema/values.ts';
import { CorruptRow } from './rows.ts';

/** As much of a store as the places need. */
export interface PlaceStore {
  peek(slot: number, key: string): Buffer | undefined;
  range(slot: number, from: string, to: string): Iterable<[key: string, value: Buffer]>;
  purge(row: CorruptRow): boolean;
  record(record: LogRecord): void;
  sync(): Promise<void>;
}

export function isSamePlace(one: ChunkPlace | undefined, other: ChunkPlace | undefined): boolean {
  return one?.segment === other?.segment && one?.offset === other?.offset;
}

const contentKey = ({ segment, offset, chunk }: ChunkPlace): string =>
  SEGMENT_CONTENT_ROW.key(segment, offset, chunk);

/**
 * Where this server's chunks lie in its segments. A place has a row by chunk and a row by segment,
 * and counts in its segment's live bytes. One record of the log changes all three.
 *
 * A damaged row counts as missing. Without the row by chunk, a read heals the chunk from another
 * copy, or a compaction restores the row. Either of the other two keeps the segment from removal.
 */
export class Places {
  readonly #store: PlaceStore;
  /** Of the segments that have been asked about and not forgotten. */
  readonly #liveBytes = new Map<number, number>();

  constructor(store: PlaceStore) {
    this.#store = store;
  }

  get(slot: number, chunk: number): ChunkPlace | undefined {
    return this.#peek(PLACE_ROW, PLACE_ROW.key(slot, chunk));
  }

  inSlot(slot: number): ChunkPlace[] {
    return this.#list(...prefixRange(PLACE_ROW.tag + uint16Key(slot)), Number.POSITIVE_INFINITY);
  }

  /** The first places of a segment, or those that follow `after`. */
  inSegment(segment: number, limit: number, after?: ChunkPlace): ChunkPlace[] {
    const [first, end] = prefixRange(SEGMENT_CONTENT_ROW.tag + idKey(segment));
    return this.#list(after ? `${contentKey(after)}\0` : first, end, limit);
  }

  liveBytes(segment: number): number {
    let bytes = this.#liveBytes.get(segment);
    if (bytes === undefined) {
      bytes = this.#peek(SEGMENT_USE_ROW, SEGMENT_USE_ROW.key(segment)) ?? 0;
      this.#liveBytes.set(segment, bytes);
    }
    return bytes;
  }

  /** Replaces the chunk's place, if it has one. */
  put(place: ChunkPlace): void {
    const old = this.get(place.slot, place.chunk);
    this.#record([...(old ? this.#vacating(old) : []), ...this.#taking(place)]);
  }

  /** The chunk may have been deleted or stored anew since it was at `from`. That then stands. */
  move(from: ChunkPlace, to: ChunkPlace): void {
    if (!this.#peek(SEGMENT_CONTENT_ROW, contentKey(from))) return;
    const present = this.get(from.slot, from.chunk) ?? from;
    this.#record([
      ...this.#vacating(from),
      ...(isSamePlace(present, from) ? this.#taking(to) : []),
    ]);
  }

  drop(slot: number, chunk: number): void {
    const place = this.get(slot, chunk);
    if (place) this.#record([...this.#vacating(place), [PLACE_ROW.key(slot, chunk), null]]);
  }

  /** For a segment that has been removed. */
  forget(segment: number): void {
    this.#liveBytes.delete(segment);
  }

  #taking(place: ChunkPlace): Effect[] {
    const value = PLACE_ROW.encode(place);
    return [
      [PLACE_ROW.key(place.slot, place.chunk), value],
      [contentKey(place), value],
      this.#counting(place.segment, place.length),
    ];
  }

  #vacating(place: ChunkPlace): Effect[] {
    return [[contentKey(place), null], this.#counting(place.segment, -place.length)];
  }

  #counting(segment: number, change: number): Effect {
    // It would fall below zero only after its row was lost.
    const bytes = Math.max(0, this.liveBytes(segment) + change);
    this.#liveBytes.set(segment, bytes);
    return [SEGMENT_USE_ROW.key(segment), bytes > 0 ? SEGMENT_USE_ROW.encode(bytes) : null];
  }

  #record(effects: Effect[]): void {
    this.#store.record(['places', effects]);
  }

  #peek<Value>(layout: Layout<Value>, key: string): Value | undefined {
    try {
      const bytes = this.#store.peek(PLACES_SLOT, key);
      return bytes && layout.decode(bytes);
    } catch (error) {
      if (error instanceof CorruptRow) return undefined;
      throw error;
    }
  }

  #list(from: string, to: string, limit: number): ChunkPlace[] {
    for (;;) {
      try {
        const places: ChunkPlace[] = [];
        for (const [, value] of this.#store.range(PLACES_SLOT, from, to))
          if (places.push(PLACE_ROW.decode(value)) === limit) break;
        return places;
      } catch (error) {
        if (!(error instanceof CorruptRow && this.#store.purge(error))) throw error;
      }
    }
  }
}
