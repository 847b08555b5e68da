import type { Effect, Row } from '../schema/keys.ts';
import { prefixRange } from '../schema/keys.ts';
import type { RowKind } from '../schema/row-kind.ts';
import { USAGE_ROW } from '../schema/rows.ts';
import { withGroups } from '../schema/topics.ts';
import type { Usage } from '../schema/values.ts';
import type { Store } from '../storage/store.ts';
import type { Recorder } from './recorder.ts';

/** The store, or a view of its past. */
export type SlotRows = Pick<Store, 'get' | 'peek' | 'range' | 'copy'>;

export function readUsage(store: SlotRows, slot: number): Usage {
  const copy = store.copy(slot);
  if (!copy.usage) {
    const stored = store.get(slot, USAGE_ROW.key());
    copy.usage = stored ? USAGE_ROW.decode(stored) : { entries: 0, bytes: 0 };
  }
  return copy.usage;
}

/** Thrown out of a request's work, which runs again once the leases in its way have ended. */
export class Recalling {
  readonly released: Promise<unknown>;

  constructor(released: Promise<unknown>) {
    this.released = released;
  }
}

type Recaller = (topics: string[], batch: WriteBatch) => Promise<unknown> | undefined;

/**
 * One request's view of its slot. What it writes becomes one entry of the log, or nothing if it
 * throws.
 */
export class WriteBatch {
  readonly slot: number;
  /** The number that its entry will have. */
  readonly sequence: number;
  readonly nowMs: number;
  /** When the slot's housekeeping should next run, if this request left it work. */
  sweepInMs = Number.POSITIVE_INFINITY;
  /**
   * The topics of a lease on what was read. A row's key is the topic of that row. Empty it to
   * refuse a lease.
   */
  dependencies: string[] = [];
  /** The client that the work is done for. */
  client: string | undefined;
  /** The session whose journal the work is done for. It may use what is delegated to that. */
  journal: string | undefined;
  changesPermissions = false;
  /**
   * Its changes follow from what is durable already, and would be made again alike if they were
   * lost. So they are stored along with later ones, and other requests that see them need not wait
   * for that.
   */
  redoable = false;
  /** Its answer vouches for what is stored, so it waits for redoable changes too. */
  awaitsAll = false;
  recorder: Recorder | undefined;
  /**
   * The time at which its changes appear in views of the past. Set only while the slot records
   * them.
   */
  stampMs: number | undefined;
  readonly #touched: string[] = [];
  readonly #recall: Recaller | undefined;
  readonly #store: SlotRows;
  readonly #writes = new Map<string, Buffer | null>();
  #entries = 0;
  #bytes = 0;

  constructor(store: SlotRows, slot: number, nowMs: number, recall?: Recaller) {
    this.#recall = recall;
    this.#store = store;
    this.slot = slot;
    this.sequence = store.copy(slot).sequence + 1;
    this.nowMs = nowMs;
  }

  get nowNs(): bigint {
    return BigInt(Math.floor(this.nowMs)) * 1_000_000n;
  }

  get writes(): number {
    return this.#writes.size;
  }

  hasWritten(key: string): boolean {
    return this.#writes.has(key);
  }

  written(): Effect[] {
    return [...this.#writes];
  }

  getBytes(key: string): Buffer | undefined {
    const written = this.#writes.get(key);
    return written === undefined ? this.#store.get(this.slot, key) : (written ?? undefined);
  }

  get<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
    ...id: NoInfer<Id>
  ): Value | undefined {
    const bytes = this.getBytes(kind.key(...id));
    return bytes && kind.decode(bytes);
  }

  /** Like `range`, it does not see this batch's own writes. See `Rows.peek`. */
  peek<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
    ...id: NoInfer<Id>
  ): Value | undefined {
    const bytes = this.#store.peek(this.slot, kind.key(...id));
    return bytes && kind.decode(bytes);
  }

  range(from: string, to: string): Iterable<Row> {
    return this.#store.range(this.slot, from, to);
  }

  /** The first rows of a kind, or of those whose keys go on like `prefix` after the tag. */
  first<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
    limit: number,
    prefix = '',
  ): { key: string; value: Value }[] {
    const rows = [];
    for (const [key, bytes] of this.range(...prefixRange(kind.tag + prefix))) {
      rows.push({ key, value: kind.decode(bytes) });
      if (rows.length === limit) break;
    }
    return rows;
  }

  /** Whether some key begins with `prefix`. */
  hasAny(prefix: string): boolean {
    const [row] = this.range(...prefixRange(prefix));
    return row !== undefined;
  }

  putBytes(key: string, value: Buffer): void {
    this.#writes.set(key, value);
  }

  put<Id extends unknown[], Value>(
    kind: RowKind<Id, Value>,
    ...idAndValue: NoInfer<[...Id, Value]>
  ): void {
    this.putBytes(...kind.row(...idAndValue));
  }

  delete(key: string): void {
    this.#writes.set(key, null);
  }

  count(entries: number, bytes: number): void {
    this.#entries += entries;
    this.#bytes += bytes;
  }

  sweepWithin(delayMs: number): void {
    this.sweepInMs = Math.min(this.sweepInMs, delayMs);
  }

  /** Ends the leases on a topic, as writing a row ends those on its key. */
  touch(topic: string): void {
    this.#touched.push(topic);
  }

  /**
   * Throws unless what was written so far can take effect now. It is also done when the work ends.
   */
  clearLeases(): void {
    if (this.#touched.length + this.#writes.size === 0) return;
    this.recorder?.admit(this);
    const released = this.#recall?.(withGroups([...this.#touched, ...this.#writes.keys()]), this);
    if (released) throw new Recalling(released);
  }

  discard(): void {
    this.#touched.length = 0;
    this.#writes.clear();
    this.#entries = 0;
    this.#bytes = 0;
  }

  effects(): Effect[] {
    if (this.#entries !== 0 || this.#bytes !== 0) {
      const { entries, bytes } = readUsage(this.#store, this.slot);
      this.put(USAGE_ROW, { entries: entries + this.#entries, bytes: bytes + this.#bytes });
    }
    return this.written();
  }
}
