import {
  type Effect,
  idInKey,
  idKey,
  KEY_END,
  PLACES_SLOT,
  prefixRange,
  type Row,
  uint16Key,
} from '../schema/keys.ts';
import type { LogRecord } from '../schema/log-records.ts';
import type { Layout } from '../schema/row-kind.ts';
import {
  PLACE_ROW,
  PLACES_IN_DOUBT_ROW,
  SEGMENT_CONTENT_ROW,
  SEGMENT_USE_ROW,
} from '../schema/rows.ts';
import type { ChunkPlace } from '../schema/values.ts';
import { CorruptRow } from './rows.ts';
import { ROWS_PER_TURN } from './turns.ts';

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

/** The live bytes of each segment, by the rows by segment up to and including the key `upTo`. */
interface Recount {
  upTo: string;
  bytes: Map<number, number>;
}

function addTo({ bytes }: Recount, segment: number, change: number): void {
  bytes.set(segment, (bytes.get(segment) ?? 0) + change);
}

/**
 * Where this server's chunks lie in its segments. A place has a row by chunk and a row by segment,
 * and counts in its segment's live bytes. One record of the log changes all three.
 *
 * A damaged row counts as missing, and puts the places in doubt until `reconcile` has restored the
 * three kinds from one another.
 */
export class Places {
  readonly #store: PlaceStore;
  /** Of the segments that have been asked about and not forgotten. */
  readonly #liveBytes = new Map<number, number>();
  /** The losses that have been noticed since the places were last known to be whole. */
  #doubts = 0;
  #recount: Recount | undefined;

  constructor(store: PlaceStore) {
    this.#store = store;
  }

  get inDoubt(): boolean {
    return this.#doubts > 0;
  }

  /** Takes over the doubt of an earlier process or of a rebuild. */
  load(): void {
    if (this.#peek(PLACES_IN_DOUBT_ROW, PLACES_IN_DOUBT_ROW.key()) !== undefined) this.#doubts++;
  }

  /** Must come before the record that deletes a damaged row, so that a crash cannot part them. */
  doubt(): void {
    this.#doubts++;
    this.#record([PLACES_IN_DOUBT_ROW.row(null)]);
  }

  /** `get` misses a row whose key is damaged. This finds it, and so puts the places in doubt. */
  checkAround(slot: number, chunk: number): void {
    const key = PLACE_ROW.key(slot, chunk);
    this.#rows(key, `${key}\0`, 1);
  }

  /** Each step does one page. Places may change between steps, but only one pass may run. */
  *reconcile(): Generator<void> {
    while (this.inDoubt) {
      const doubts = this.#doubts;
      yield* this.#restoreContents();
      const recount: Recount = { upTo: '', bytes: new Map() };
      this.#recount = recount;
      try {
        yield* this.#restorePlaces(recount);
        yield* this.#restoreLiveBytes(recount);
      } finally {
        this.#recount = undefined;
      }
      // A loss that was noticed on the way may lie in a part that had been passed.
      if (this.#doubts !== doubts) continue;
      this.#doubts = 0;
      this.#record([[PLACES_IN_DOUBT_ROW.key(), null]]);
    }
  }

  get(slot: number, chunk: number): ChunkPlace | undefined {
    return this.#peek(PLACE_ROW, PLACE_ROW.key(slot, chunk));
  }

  /** The first places of a slot, or those that follow `after`. */
  inSlot(slot: number, limit = Number.POSITIVE_INFINITY, after?: ChunkPlace): ChunkPlace[] {
    const [first, end] = prefixRange(PLACE_ROW.tag + uint16Key(slot));
    return this.#list(after ? `${PLACE_ROW.key(slot, after.chunk)}\0` : first, end, limit);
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

  /** Gives every row by chunk its row by segment. */
  *#restoreContents(): Generator<void> {
    for (const page of this.#pages(PLACE_ROW.range)) {
      for (const [, value] of page) {
        const key = contentKey(PLACE_ROW.decode(value));
        if (!this.#peek(SEGMENT_CONTENT_ROW, key)) this.#record([[key, value]]);
      }
      yield;
    }
  }

  /** Gives every row by segment its row by chunk, and counts it. */
  *#restorePlaces(recount: Recount): Generator<void> {
    for (const page of this.#pages(SEGMENT_CONTENT_ROW.range)) {
      for (const [key, value] of page) {
        const place = SEGMENT_CONTENT_ROW.decode(value);
        const present = this.get(place.slot, place.chunk);
        recount.upTo = key;
        addTo(recount, place.segment, place.length);
        if (!present) this.#record([[PLACE_ROW.key(place.slot, place.chunk), value]]);
        // The chunk was stored anew while its row was lost.
        else if (!isSamePlace(present, place)) this.#record(this.#vacating(place));
      }
      yield;
    }
    recount.upTo = KEY_END;
  }

  *#restoreLiveBytes(recount: Recount): Generator<void> {
    for (const page of this.#pages(SEGMENT_USE_ROW.range)) {
      // A segment with no place left may still have a count.
      for (const [key] of page) addTo(recount, idInKey(key), 0);
      yield;
    }
    let checked = 0;
    for (const [segment, bytes] of recount.bytes) {
      const stored = this.#peek(SEGMENT_USE_ROW, SEGMENT_USE_ROW.key(segment)) ?? 0;
      this.#liveBytes.delete(segment);
      if (stored !== bytes) this.#record([this.#settingLiveBytes(segment, bytes)]);
      if (++checked % ROWS_PER_TURN === 0) yield;
    }
  }

  /** Each page is read only when it is asked for, so it has the changes made meanwhile. */
  *#pages([first, end]: [string, string]): Generator<Row[]> {
    for (let from = first; ; ) {
      const page = this.#rows(from, end, ROWS_PER_TURN);
      const last = page.at(-1);
      if (!last) return;
      yield page;
      from = `${last[0]}\0`;
    }
  }

  #taking(place: ChunkPlace): Effect[] {
    const value = PLACE_ROW.encode(place);
    return [
      [PLACE_ROW.key(place.slot, place.chunk), value],
      [contentKey(place), value],
      this.#counting(place, place.length),
    ];
  }

  #vacating(place: ChunkPlace): Effect[] {
    return [[contentKey(place), null], this.#counting(place, -place.length)];
  }

  #counting(place: ChunkPlace, change: number): Effect {
    const { segment } = place;
    // A recount that has passed this place would not see the change.
    if (this.#recount && contentKey(place) <= this.#recount.upTo)
      addTo(this.#recount, segment, change);
    // It would fall below zero only after its row was lost.
    return this.#settingLiveBytes(segment, Math.max(0, this.liveBytes(segment) + change));
  }

  #settingLiveBytes(segment: number, bytes: number): Effect {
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
      if (!(error instanceof CorruptRow)) throw error;
      this.doubt();
      return undefined;
    }
  }

  #list(from: string, to: string, limit: number): ChunkPlace[] {
    return this.#rows(from, to, limit).map(([, value]) => PLACE_ROW.decode(value));
  }

  #rows(from: string, to: string, limit: number): Row[] {
    for (;;) {
      try {
        const rows: Row[] = [];
        for (const row of this.#store.range(PLACES_SLOT, from, to))
          if (rows.push(row) === limit) break;
        return rows;
      } catch (error) {
        if (!(error instanceof CorruptRow && this.#store.purge(error))) throw error;
      }
    }
  }
}
