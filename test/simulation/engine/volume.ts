import sortedBtree from 'sorted-btree';
import { INITIAL_LEVEL } from '../../../core/cluster/feature-level.ts';
import type { Effect, Row } from '../../../node/schema/keys.ts';
import type { Disk, LogFile, SegmentFiles } from '../../../node/storage/disk.ts';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';

const BTree = sortedBtree.default;
/** Smaller than a real sector, so that short writes tear too. */
const SECTOR_BYTES = 64;
const CAPACITY_BYTES = 2 ** 40;
/** A few chunks of the workload, so that it fills many segments. */
const SEGMENT_BYTES = 32 * 1024;

class GrowingFile {
  length = 0;
  #bytes = Buffer.alloc(4096);

  read(): Buffer {
    return Buffer.from(this.#bytes.subarray(0, this.length));
  }

  write(position: number, bytes: Buffer): void {
    this.length = Math.max(this.length, position + bytes.length);
    if (this.length > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes], 2 * this.length);
    bytes.copy(this.#bytes, position);
  }
}

/**
 * A data directory that keeps exactly what `Disk` promises: a write under way at a crash is lost,
 * torn or kept.
 */
export class Volume {
  readonly member: string;
  /** By `slot/name`. */
  readonly blobs = new Map<string, Buffer>();
  readonly segments = new Map<number, Buffer>();
  /** Called as a write or removal of a segment starts. */
  onSegmentChange: ((change: 'append' | 'remove') => void) | undefined;
  level = INITIAL_LEVEL;
  /** Every write takes up to this much longer. */
  slownessMs = 0;
  readonly #scheduler: Scheduler;
  readonly #rows = new BTree<string, Buffer>(undefined, (a, b) => (a < b ? -1 : a > b ? 1 : 0));
  readonly #logs = [new GrowingFile(), new GrowingFile()] as const;

  constructor(scheduler: Scheduler, member: string) {
    this.#scheduler = scheduler;
    this.member = member;
  }

  mountIn(process: Process): Disk {
    const rows = this.#rows;
    const { blobs } = this;
    const store = (effects: Effect[]): void => {
      for (const [key, value] of effects) {
        if (value) rows.set(key, value);
        else rows.delete(key);
      }
    };
    const volume = this;
    return {
      member: this.member,
      get level() {
        return volume.level;
      },
      recordLevel: (level) =>
        this.#write(process, () => {
          this.level = level;
        }),
      database: {
        get: (key) => rows.get(key),
        from: (key) => rows.entries(key) as Iterable<Row>,
        backFrom: (key) => rows.entriesReversed(key) as Iterable<Row>,
        write: (effects) => this.#write(process, () => store(effects)),
      },
      logFiles: [this.#logFile(process, this.#logs[0]), this.#logFile(process, this.#logs[1])],
      blobFiles: {
        write: (slot, name, bytes) =>
          this.#write(process, () => blobs.set(`${slot}/${name}`, Buffer.from(bytes))),
        read: (slot, name, position, length) =>
          this.#read(process, () =>
            blobs.get(`${slot}/${name}`)?.subarray(position, position + length),
          ),
        remove: (slot, name) => this.#write(process, () => blobs.delete(`${slot}/${name}`)),
        list: async (slot) =>
          [...blobs.keys()].flatMap((path) => path.split(new RegExp(`^${slot}/`))[1] ?? []),
      },
      segmentFiles: this.#segmentFiles(process),
      space: async () => ({ totalBytes: CAPACITY_BYTES, freeBytes: CAPACITY_BYTES }),
    };
  }

  #segmentFiles(process: Process): SegmentFiles {
    const { segments } = this;
    const { random } = this.#scheduler;
    return {
      fullBytes: SEGMENT_BYTES,
      append: (segment, position, pieces) => {
        if (position !== (segments.get(segment)?.length ?? 0))
          this.#scheduler.fail(new Error(`a write to segment ${segment} is not at its end`));
        const whole = Buffer.concat([segments.get(segment) ?? Buffer.alloc(0), ...pieces]);
        const tear = (): void => {
          const torn = whole.subarray(0, random.integer(position, whole.length));
          segments.set(segment, torn.fill(0, random.integer(position, torn.length)));
        };
        this.onSegmentChange?.('append');
        return this.#write(process, () => segments.set(segment, whole), tear);
      },
      read: (segment, position, length) =>
        this.#read(process, () => segments.get(segment)?.subarray(position, position + length)),
      remove: (segment) => {
        this.onSegmentChange?.('remove');
        return this.#write(process, () => segments.delete(segment));
      },
      list: async () => new Map(Array.from(segments, ([segment, { length }]) => [segment, length])),
      close: async () => {},
    };
  }

  /** A few reads are slow enough for a whole compaction to pass them. */
  async #read(process: Process, find: () => Buffer | undefined): Promise<Buffer> {
    const { random } = this.#scheduler;
    const delayMs = random.chance(0.03) ? random.between(5, 100) : random.between(0.1, 1);
    await new Promise<void>((resolve) => process.after(delayMs, resolve, 'disk'));
    return Buffer.from(find() ?? []);
  }

  #logFile(process: Process, file: GrowingFile): LogFile {
    return {
      read: async () => file.read(),
      write: (position, bytes) => {
        this.#scheduler.witness(bytes);
        const tear = (): void => {
          for (let at = 0; at < bytes.length; at += SECTOR_BYTES)
            if (this.#scheduler.random.chance(0.7))
              file.write(position + at, bytes.subarray(at, at + SECTOR_BYTES));
        };
        return this.#write(process, () => file.write(position, bytes), tear);
      },
    };
  }

  #write(process: Process, apply: () => unknown, tear = (): void => {}): Promise<void> {
    const { random } = this.#scheduler;
    const interrupt = (): unknown => random.pick([apply, tear, () => {}])();
    const usualMs = random.chance(0.03) ? random.between(5, 40) : random.between(0.2, 3);
    process.onKill.add(interrupt);
    return new Promise((resolve) => {
      const finish = (): void => {
        process.onKill.delete(interrupt);
        apply();
        resolve();
      };
      process.after(usualMs + random.between(0, this.slownessMs), finish, 'disk');
    });
  }
}
