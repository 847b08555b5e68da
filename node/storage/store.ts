import { allows } from '../../core/cluster/feature-level.ts';
import { type Tables, unpackTable } from '../../core/cluster/table.ts';
import { decodeTrusted, encode } from '../../core/codec.ts';
import type { Clock } from '../../core/environment.ts';
import { invariant } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import type { Effect, Row } from '../schema/keys.ts';
import {
  OWN_SLOT,
  ownKey,
  PLACES_SLOT,
  prefixRange,
  slotInKey,
  uint16Key,
} from '../schema/keys.ts';
import type { LogEntry, LogRecord } from '../schema/log-records.ts';
import { LOG_ENTRY, RECORD_LEVELS } from '../schema/log-records.ts';
import type { RowKind } from '../schema/row-kind.ts';
import {
  BLOB_ROW,
  COPY_ROW,
  GENERATION_ROW,
  KEY_RECORD_ROW,
  LEASING_ROW,
  PLACE_ROW,
  PLACES_IN_DOUBT_ROW,
  REBUILT_ROW,
  TABLE_ROW,
} from '../schema/rows.ts';
import { Blobs } from './blobs.ts';
import { Copy } from './copy.ts';
import type { Disk } from './disk.ts';
import { checkRecord } from './invariants.ts';
import { Log, readLog } from './log.ts';
import { databaseDamaged, MisorderedDatabase } from './rebuild.ts';
import { CorruptRow, Rows } from './rows.ts';
import { Segments } from './segments.ts';

const FLUSH_BYTES = 4 * MiB;
const FLUSH_MS = 2000;
/** Past this, writers are held back until the running flush ends. */
const MAX_GENERATION_BYTES = 32 * MiB;

function entryOf(record: LogRecord): LogEntry | undefined {
  if (record[0] !== 'append') return undefined;
  const [, , , bytes] = record;
  return LOG_ENTRY.decode(bytes);
}

/** All that one server stores. A change shows at once, and is durable when `sync` resolves. */
export class Store {
  readonly copies = new Map<number, Copy>();
  readonly tables: Tables = {};
  readonly keyRecords = new Map<string, KeyRecord>();
  readonly segments: Segments;
  readonly blobs: Blobs;
  readonly #disk: Disk;
  readonly #rows: Rows;
  readonly #log: Log;
  readonly #clock: Clock;
  readonly #fail: (error: unknown) => void;
  readonly #changedSlots = new Set<number>();
  #flushing: Promise<void> | undefined;
  #flushedAt = 0;

  private constructor(
    disk: Disk,
    clock: Clock,
    rows: Rows,
    log: Log,
    fail: (error: unknown) => void,
  ) {
    const usesSegments = (): boolean =>
      PLACE_ROW.level <= disk.level && allows(this.tables.osd, PLACE_ROW);
    this.segments = new Segments(disk.segmentFiles, this, clock);
    this.blobs = new Blobs(disk.blobFiles, this.segments, clock, usesSegments);
    this.#disk = disk;
    this.#rows = rows;
    this.#log = log;
    this.#clock = clock;
    this.#fail = fail;
  }

  /** `fail` is called when the disk can no longer be trusted; the server must then stop. */
  static async open(disk: Disk, clock: Clock, fail: (error: unknown) => void): Promise<Store> {
    try {
      const rows = new Rows(disk.database);
      const stored = rows.get(ownKey(GENERATION_ROW.key()));
      const generation = stored ? GENERATION_ROW.decode(stored) : 1;
      // Both files may end in a torn batch, so writing resumes in a generation that neither has.
      const store = new Store(disk, clock, rows, new Log(disk, clock, generation + 2, fail), fail);
      store.#load();
      for (const record of await readLog(disk, generation))
        store.#apply(decodeTrusted(Buffer.from(record)));
      await store.segments.load();
      if (rows.get(ownKey(REBUILT_ROW.key()))) store.#distrustRows();
      await store.#save(generation + 2);
      // This may write to the log, whose files are free for that only now.
      store.segments.places.load();
      return store;
    } catch (error) {
      throw error instanceof CorruptRow ? databaseDamaged(error.message) : error;
    }
  }

  get logBytes(): number {
    return this.#log.bytes;
  }

  get congested(): boolean {
    return this.#log.bytes > MAX_GENERATION_BYTES;
  }

  /**
   * Clients may hold leases from this server. Its table cannot tell, since they outlast the loss of
   * a slot.
   */
  get leasing(): boolean {
    return this.#rows.get(ownKey(LEASING_ROW.key())) !== undefined;
  }

  copy(slot: number): Copy {
    let copy = this.copies.get(slot);
    if (!copy) {
      copy = new Copy(slot);
      this.copies.set(slot, copy);
    }
    return copy;
  }

  get(slot: number, key: string): Buffer | undefined {
    try {
      return this.#rows.get(uint16Key(slot) + key);
    } catch (error) {
      throw this.#noted(slot, error);
    }
  }

  peek(slot: number, key: string): Buffer | undefined {
    try {
      return this.#rows.peek(uint16Key(slot) + key);
    } catch (error) {
      throw this.#noted(slot, error);
    }
  }

  *range(slot: number, from: string, to: string): Generator<Row> {
    const prefix = uint16Key(slot);
    try {
      for (const [key, value] of this.#rows.range(prefix + from, prefix + to))
        yield [key.slice(2), value];
    } catch (error) {
      throw this.#noted(slot, error);
    }
  }

  /**
   * Deletes a corrupt row, if it lies in a copy that will be compared before anyone relies on it,
   * or among the places, which can bear the loss.
   */
  purge({ key }: CorruptRow): boolean {
    const slot = slotInKey(key);
    if (slot === OWN_SLOT || this.copies.get(slot)?.complete || !this.#rows.isInOrder(key))
      return false;
    if (slot === PLACES_SLOT) {
      this.segments.places.doubt();
      this.record(['places', [[key.slice(2), null]]]);
      return true;
    }
    this.record(['patch', slot, [[key.slice(2), null]]]);
    this.copy(slot).damage = undefined;
    return true;
  }

  /**
   * `entry` saves decoding one that the caller has just encoded. A `lazy` record starts no write of
   * its own, and goes to disk with the next or after a few milliseconds.
   */
  record(record: LogRecord, options: { entry?: LogEntry; lazy?: boolean } = {}): void {
    const entry = options.entry ?? entryOf(record);
    checkRecord(this, record, entry);
    invariant(RECORD_LEVELS[record[0]] <= this.#disk.level, 'the volume has the level of a record');
    this.#log.append(encode(record), options.lazy);
    this.#apply(record, entry);
    // These add records of their own, so recovery does not repeat them.
    if (record[0] === 'append') this.blobs.entryRecorded(record[1], (entry as LogEntry).effects);
    if (record[0] === 'patch') this.blobs.patchRecorded(record[1], record[2]);
    if (this.#log.bytes > FLUSH_BYTES) this.#startFlush();
  }

  /** Held back while the log is over its bound, which slows whoever fills it. */
  sync(): Promise<void> {
    const synced = this.#log.sync();
    return this.congested && this.#flushing ? this.#flushing.then(() => synced) : synced;
  }

  flushIfDue(): void {
    if (this.#log.bytes > 0 && this.#clock.monotonicMs() - this.#flushedAt > FLUSH_MS)
      this.#startFlush();
  }

  async flush(): Promise<void> {
    await this.#flushing;
    this.#startFlush();
    await this.#flushing;
  }

  #startFlush(): void {
    this.#flushing ??= this.#save(this.#log.rotate()).then(() => {
      this.#flushing = undefined;
      if (this.#log.bytes > FLUSH_BYTES) this.#startFlush();
    }, this.#fail);
  }

  /** Stores the present state, from which recovery will replay `generation`. */
  async #save(generation: number): Promise<void> {
    for (const slot of this.#changedSlots) {
      const copy = this.copies.get(slot);
      this.#setOwn(COPY_ROW, [slot], copy?.state ?? null);
    }
    this.#changedSlots.clear();
    this.#setOwn(GENERATION_ROW, [], generation);
    const removeBlobs = this.blobs.freeze();
    const writeRows = this.#rows.freeze();
    await this.#log.sync();
    // Before the rows, so that a crash in between replays the deletions and removes the files then.
    await removeBlobs();
    await writeRows();
    this.#flushedAt = this.#clock.monotonicMs();
  }

  #load(): void {
    for (const { value } of this.#own(TABLE_ROW)) this.tables[value.tier] = unpackTable(value);
    for (const { value } of this.#own(KEY_RECORD_ROW)) this.keyRecords.set(value.name, value);
    for (const { key, value } of this.#own(COPY_ROW)) {
      const slot = slotInKey(key.slice(1));
      this.copies.set(slot, new Copy(slot, value));
    }
  }

  /** The server's own rows of one kind. */
  *#own<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
  ): Generator<{ key: string; value: Value }> {
    for (const [key, bytes] of this.#rows.range(...prefixRange(ownKey(kind.tag))))
      yield { key: key.slice(2), value: kind.decode(bytes) };
  }

  /** Null deletes the row. */
  #setOwn<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
    id: NoInfer<Id>,
    value: NoInfer<Value> | null,
  ): void {
    invariant(kind.level <= this.#disk.level, 'the volume has the level of a row');
    this.#rows.set(ownKey(kind.key(...id)), value === null ? null : kind.encode(value));
  }

  /**
   * While a key was out of order, changes to its neighbours may have gone astray, whichever slots
   * they are in. The rebuild has also dropped every damaged row.
   */
  #distrustRows(): void {
    for (const { slot, position } of this.copies.values()) this.#apply(['restart', slot, position]);
    if (this.segments.hasFiles) this.#apply(['places', [PLACES_IN_DOUBT_ROW.row(null)]]);
    this.#setOwn(REBUILT_ROW, [], null);
  }

  #apply(record: LogRecord, entry = entryOf(record)): void {
    switch (record[0]) {
      case 'append': {
        const [, slot, committed, bytes] = record;
        const { epoch, effects } = entry as LogEntry;
        const copy = this.#changing(slot);
        copy.append(bytes, { epoch, committed });
        this.#applyEffects(copy, effects);
        break;
      }
      case 'patch': {
        const [, slot, corrections] = record;
        this.#applyEffects(this.#changing(slot), corrections);
        break;
      }
      case 'restart': {
        const [, slot, position] = record;
        this.#changing(slot).restartAt(position);
        break;
      }
      case 'verify': {
        const [, slot, epoch] = record;
        this.#changing(slot).verify(epoch);
        break;
      }
      case 'forget': {
        const [, slot] = record;
        this.#changedSlots.add(slot);
        this.copies.delete(slot);
        break;
      }
      case 'table': {
        const [, table] = record;
        this.tables[table.tier] = unpackTable(table);
        this.#setOwn(TABLE_ROW, [table.tier], table);
        break;
      }
      case 'key': {
        const [, keyRecord] = record;
        this.keyRecords.set(keyRecord.name, keyRecord);
        this.#setOwn(KEY_RECORD_ROW, [keyRecord.name], keyRecord);
        break;
      }
      case 'places': {
        const [, effects] = record;
        for (const [key, value] of effects) this.#rows.set(uint16Key(PLACES_SLOT) + key, value);
        break;
      }
      case 'leasing': {
        const [, leasing] = record;
        this.#setOwn(LEASING_ROW, [], leasing || null);
      }
    }
  }

  /** The copy, whose state the next flush then stores. */
  #changing(slot: number): Copy {
    this.#changedSlots.add(slot);
    return this.copy(slot);
  }

  #applyEffects(copy: Copy, effects: Effect[]): void {
    const prefix = uint16Key(copy.slot);
    copy.usage = undefined;
    for (const [key, value] of effects) {
      this.#rows.set(prefix + key, value);
      if (key[0] === BLOB_ROW.tag) this.blobs.rowChanged(copy.slot, key, value !== null);
    }
  }

  /**
   * The bad row may be a neighbour in another slot, or one of this slot whose key no longer says
   * so.
   */
  #noted(slot: number, error: unknown): unknown {
    if (!(error instanceof CorruptRow)) return error;
    const named = slotInKey(error.key);
    if (!this.#rows.isInOrder(error.key)) this.#fail(new MisorderedDatabase(error.message));
    else if (named === OWN_SLOT) this.#fail(databaseDamaged(error.message));
    for (const copy of [this.copies.get(slot), this.copies.get(named)])
      if (copy?.complete) copy.damage = error.message;
    return error;
  }
}
