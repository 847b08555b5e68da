import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { FEATURE_LEVELS } from '../../core/cluster/feature-level.ts';
import { packTable } from '../../core/cluster/table.ts';
import { systemEnvironment } from '../../core/system/environment.ts';
import { SegmentCompaction } from '../../node/osd/compaction.ts';
import type { Effect } from '../../node/schema/keys.ts';
import { LOG_ENTRY } from '../../node/schema/log-records.ts';
import { BLOB_ROW } from '../../node/schema/rows.ts';
import { describeBlob } from '../../node/storage/blobs.ts';
import { type DataDirectory, openDataDirectory } from '../../node/storage/data-directory.ts';
import { Store } from '../../node/storage/store.ts';
import { noise } from '../client/noise.ts';
import { oneSlotTable } from './one-slot-table.ts';

export const CHUNK_LENGTH = 20_000;
export const contentOf = (chunk: number): Buffer => noise(chunk, CHUNK_LENGTH);

/** The storage of an OSD with one slot, in a real directory and with no server around it. */
export class LoneStore {
  directory: string;
  disk: DataDirectory;
  store: Store;
  #version = 0;

  /** It is removed when the test ends. */
  static async start(level: number = FEATURE_LEVELS.bulk): Promise<LoneStore> {
    const lone = new LoneStore();
    lone.directory = await mkdtemp(join(tmpdir(), 'dirpath-test-'));
    await lone.#open();
    onTestFinished(() => lone.#close().then(() => rm(lone.directory, { recursive: true })));
    await lone.disk.recordLevel(level);
    lone.hearOfLevel(level);
    return lone;
  }

  hearOfLevel(featureLevel: number): void {
    const table = oneSlotTable({ version: ++this.#version, epoch: 1, primary: 'a' });
    this.store.record(['table', packTable({ ...table, tier: 'osd', featureLevel })]);
  }

  async restart(): Promise<void> {
    await this.#close();
    await this.#open();
  }

  async put(...chunks: number[]): Promise<void> {
    await Promise.all(chunks.map((chunk) => this.putBytes(chunk)));
    this.putRows(...chunks);
  }

  putBytes(chunk: number): Promise<void> {
    return this.store.blobs.write(0, BLOB_ROW.key(chunk), contentOf(chunk));
  }

  putRows(...chunks: number[]): void {
    this.#append(chunks.map((chunk) => [BLOB_ROW.key(chunk), describeBlob(contentOf(chunk))]));
  }

  delete(...chunks: number[]): void {
    this.#append(chunks.map((chunk) => [BLOB_ROW.key(chunk), null]));
  }

  async isReadable(chunk: number): Promise<boolean> {
    const content = contentOf(chunk);
    const bytes = await this.store.blobs.read(0, BLOB_ROW.key(chunk), describeBlob(content));
    return bytes?.equals(content) ?? false;
  }

  /** As on a full disk, so that every dead byte is due. Resolves with the warnings. */
  async compact(): Promise<string[]> {
    const warnings: string[] = [];
    const warn = (_: object, message: string): unknown => warnings.push(message);
    const host = {
      store: this.store,
      environment: systemEnvironment,
      logger: { debug() {}, info() {}, warn, error: warn },
      counters: { movedBytes: 0, checksumErrors: 0, compactedBytes: 0 },
    };
    const room = { freeBytes: 2 ** 30, reserveBytes: 2 ** 31 };
    await new SegmentCompaction(host, async () => room).run();
    return warnings;
  }

  /** In chunks. */
  async segmentSizes(): Promise<number[]> {
    const sizes = [...(await this.disk.segmentFiles.list())].sort(([a], [b]) => a - b);
    return sizes.map(([, bytes]) => bytes / CHUNK_LENGTH);
  }

  #append(effects: Effect[]): void {
    this.store.record(['append', 0, 0, LOG_ENTRY.encode({ epoch: 1, effects })]);
  }

  async #open(): Promise<void> {
    this.disk = await openDataDirectory(this.directory, 'osd');
    this.store = await Store.open(this.disk, systemEnvironment.clock, (error) => {
      throw error;
    });
  }

  async #close(): Promise<void> {
    await this.store.flush();
    await this.disk.close();
  }
}
