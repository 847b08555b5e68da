import { type PackedTable, type Tables, unpackTable } from '../../core/cluster/table.ts';
import { decodeTrusted, encode } from '../../core/codec.ts';
import type { Clock } from '../../core/environment.ts';
import { MiB } from '../../core/limits.ts';
import type { KeyRecord } from '../../core/security/key-records.ts';
import { OWN_SLOT, prefixRange, slotInKey, uint16Key } from '../schema/keys.ts';
import { BLOB_TAG, Blobs } from './blobs.ts';
import { Copy, type CopyState, type Position } from './copy.ts';
import type { Disk, Effect, Row } from './disk.ts';
import { Log, readLog } from './log.ts';
import { databaseDamaged, MisorderedDatabase, REBUILT_KEY } from './rebuild.ts';
import { CorruptRow, Rows } from './rows.ts';

const FLUSH_BYTES = 4 * MiB;
const FLUSH_MS = 2000;
/** Past this, writers are held back until the running flush ends. */
const MAX_GENERATION_BYTES = 32 * MiB;

const GENERATION_KEY = `${uint16Key(OWN_SLOT)}g`;
const TABLE_PREFIX = `${uint16Key(OWN_SLOT)}t`;
const LEASING_KEY = `${uint16Key(OWN_SLOT)}l`;
const KEY_RECORD_PREFIX = `${uint16Key(OWN_SLOT)}k`;
const COPY_PREFIX = `${uint16Key(OWN_SLOT)}c`;

export type LogEntry = [epoch: number, effects: Effect[]];

/** A record of the log. Nothing changes a store but these. */
export type LogRecord =
  | [kind: 'append', slot: number, committed: number, entry: Buffer]
  | [kind: 'patch', slot: number, effects: Effect[]]
  | [kind: 'restart', slot: number, position: Position]
  | [kind: 'verify', slot: number, epoch: number]
  | [kind: 'forget', slot: number]
  | [kind: 'leasing', leasing: boolean]
  | [kind: 'key', record: KeyRecord]
  | [kind: 'table', table: PackedTable];

/** All that one server stores. A change shows at once, and is durable when `sync` resolves. */
export class Store {
  readonly copies = new Map<number, Copy>();
  readonly tables: Tables = {};
  readonly keyRecords = new Map<string, KeyRecord>();
  readonly blobs: Blobs;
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
    this.blobs = new Blobs(disk.blobFiles, clock);
    this.#rows = rows;
    this.#log = log;
    this.#clock = clock;
    this.#fail = fail;
  }

  /** `fail` is called when the disk can no longer be trusted; the server must then stop. */
  static async open(disk: Disk, clock: Clock, fail: (error: unknown) => void): Promise<Store> {
    try {
      const rows = new Rows(disk.database);
      const stored = rows.get(GENERATION_KEY);
      const generation = stored ? decodeTrusted<number>(stored) : 1;
      // Both files may end in a torn batch, so writing resumes in a generation that neither has.
      const store = new Store(disk, clock, rows, new Log(disk, clock, generation + 2, fail), fail);
      store.#load();
      for (const record of await readLog(disk, generation))
        store.#apply(decodeTrusted(Buffer.from(record)));
      if (rows.get(REBUILT_KEY)) store.#distrustCopies();
      await store.#save(generation + 2);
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
    return this.#rows.get(LEASING_KEY) !== undefined;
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
   * Deletes a corrupt row, if it lies in a copy that will be compared before anyone relies on it.
   */
  purge({ key }: CorruptRow): boolean {
    const slot = slotInKey(key);
    if (slot === OWN_SLOT || this.copies.get(slot)?.complete || !this.#rows.isInOrder(key))
      return false;
    this.record(['patch', slot, [[key.slice(2), null]]]);
    this.copy(slot).damage = undefined;
    return true;
  }

  /** `effects` saves decoding an entry that the caller has just encoded. */
  record(record: LogRecord, effects?: Effect[], lazy = false): void {
    this.#log.append(encode(record), lazy);
    this.#apply(record, effects);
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
      this.#rows.set(COPY_PREFIX + uint16Key(slot), copy ? encode(copy.state) : null);
    }
    this.#changedSlots.clear();
    this.#rows.set(GENERATION_KEY, encode(generation));
    const removeBlobs = this.blobs.freeze();
    const writeRows = this.#rows.freeze();
    await this.#log.sync();
    // Before the rows, so that a crash in between replays the deletions and removes the files then.
    await removeBlobs();
    await writeRows();
    this.#flushedAt = this.#clock.monotonicMs();
  }

  #load(): void {
    for (const [, value] of this.#rows.range(...prefixRange(TABLE_PREFIX))) {
      const table = unpackTable(decodeTrusted<PackedTable>(value));
      this.tables[table.tier] = table;
    }
    for (const [, value] of this.#rows.range(...prefixRange(KEY_RECORD_PREFIX))) {
      const record = decodeTrusted<KeyRecord>(value);
      this.keyRecords.set(record.name, record);
    }
    for (const [key, value] of this.#rows.range(...prefixRange(COPY_PREFIX))) {
      const slot = slotInKey(key.slice(COPY_PREFIX.length));
      this.copies.set(slot, new Copy(slot, decodeTrusted<CopyState>(value)));
    }
  }

  /**
   * While a key was out of order, changes to its neighbours may have gone astray, whichever slots
   * they are in.
   */
  #distrustCopies(): void {
    for (const { slot, position } of this.copies.values()) this.#apply(['restart', slot, position]);
    this.#rows.set(REBUILT_KEY, null);
  }

  #apply(record: LogRecord, effects?: Effect[]): void {
    if (record[0] === 'table') {
      this.tables[record[1].tier] = unpackTable(record[1]);
      this.#rows.set(TABLE_PREFIX + record[1].tier, encode(record[1]));
      return;
    }
    if (record[0] === 'key') {
      this.keyRecords.set(record[1].name, record[1]);
      this.#rows.set(KEY_RECORD_PREFIX + record[1].name, encode(record[1]));
      return;
    }
    if (record[0] === 'leasing') {
      this.#rows.set(LEASING_KEY, record[1] ? encode(true) : null);
      return;
    }
    const copy = this.copy(record[1]);
    this.#changedSlots.add(copy.slot);
    switch (record[0]) {
      case 'append':
        copy.commit(record[2]);
        copy.append(record[3]);
        this.#applyEffects(copy, effects ?? decodeTrusted<LogEntry>(record[3])[1]);
        break;
      case 'patch':
        this.#applyEffects(copy, record[2]);
        break;
      case 'restart':
        copy.restartAt(record[2]);
        break;
      case 'verify':
        copy.complete = true;
        copy.verifiedEpoch = record[2];
        break;
      case 'forget':
        this.copies.delete(copy.slot);
    }
  }

  #applyEffects(copy: Copy, effects: Effect[]): void {
    const prefix = uint16Key(copy.slot);
    copy.usage = undefined;
    for (const [key, value] of effects) {
      this.#rows.set(prefix + key, value);
      if (key[0] === BLOB_TAG) this.blobs.rowChanged(copy.slot, key, value !== null);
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
