import { crc32 } from 'node:zlib';
import { type Deferred, deferred } from '../../core/concurrency.ts';
import type { Clock } from '../../core/environment.ts';
import { WriteCoalescer } from '../../core/write-coalescer.ts';
import type { Disk, LogFile } from './disk.ts';
import { decodeGeneration, encodeBatch, type LogGeneration, logDamaged } from './log-format.ts';

interface Batch extends LogGeneration {
  generation: number;
  durable: Deferred<void>;
}

const fileOf = (disk: Disk, generation: number): LogFile =>
  disk.logFiles[generation % 2 === 0 ? 0 : 1];

/** The records that the last flush does not cover: those of its generation and of the next. */
export async function readLog(disk: Disk, generation: number): Promise<Buffer[]> {
  const read = async (number: number): Promise<LogGeneration> =>
    decodeGeneration(await fileOf(disk, number).read(), crc32(disk.member), number);
  const first = await read(generation);
  const second = await read(generation + 1);
  if (!first.sealed && second.records.length > 0) throw logDamaged('it has a gap');
  return first.records.concat(second.records);
}

/**
 * One log for all slots. Whatever is appended while a write is under way goes out in the next one.
 */
export class Log {
  readonly #disk: Disk;
  readonly #coalescer: WriteCoalescer;
  readonly #queue: Batch[] = [];
  #generation: number;
  #bytes = 0;
  #position = 0;
  #writing = false;
  #lastWrite = Promise.resolve();

  /**
   * After `fail`, nothing more is ever reported durable: what a failed sync left on disk is
   * unknown.
   */
  constructor(disk: Disk, clock: Clock, generation: number, fail: (error: unknown) => void) {
    this.#disk = disk;
    this.#generation = generation;
    this.#coalescer = new WriteCoalescer(clock, () => this.#drain().catch(fail));
  }

  /** Appended in the current generation. */
  get bytes(): number {
    return this.#bytes;
  }

  append(record: Buffer, lazy = false): void {
    this.#openBatch().records.push(record);
    if (!this.#writing) this.#coalescer.request(lazy);
    this.#bytes += record.length;
  }

  /** Resolves once all that was appended so far is durable. */
  sync(): Promise<void> {
    return this.#lastWrite;
  }

  /**
   * Starts the next generation and returns its number. It overwrites the one before the current.
   */
  rotate(): number {
    this.#openBatch().sealed = true;
    if (!this.#writing) this.#coalescer.request(false);
    this.#bytes = 0;
    return ++this.#generation;
  }

  #openBatch(): Batch {
    const last = this.#queue.at(-1);
    if (last && !last.sealed) return last;
    const batch: Batch = {
      generation: this.#generation,
      records: [],
      sealed: false,
      durable: deferred(),
    };
    this.#queue.push(batch);
    this.#lastWrite = batch.durable.promise;
    return batch;
  }

  async #drain(): Promise<void> {
    if (this.#writing) return;
    this.#writing = true;
    for (let batch = this.#queue.shift(); batch; batch = this.#queue.shift()) {
      const bytes = encodeBatch(crc32(this.#disk.member), batch.generation, batch);
      await fileOf(this.#disk, batch.generation).write(this.#position, bytes);
      this.#position = batch.sealed ? 0 : this.#position + bytes.length;
      batch.durable.resolve();
    }
    this.#writing = false;
  }
}
