import type { StatsFs } from 'node:fs';
import { mkdir, open, readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { syncDirectory, writeFileDurably } from '../../../core/system/durable-file.ts';
import { unlessMissing } from '../../../core/system/unless-missing.ts';
import { readAt, rethrowWriteError } from './io.ts';

/**
 * With `countsInodes`, a disk is as full as its bytes or its inodes, whichever are scarcer. A file
 * system that makes inodes as it needs them reports none.
 */
export function freeBytesOf(
  { blocks, bavail, bsize, files, ffree }: Omit<StatsFs, 'type' | 'bfree'>,
  { countsInodes }: { countsInodes: boolean },
): number {
  if (!countsInodes || files === 0) return bavail * bsize;
  return Math.min(bavail, Math.floor(blocks * (ffree / files))) * bsize;
}

/** The `BlobFiles` of a data directory: a folder for each slot, and a file for each chunk. */
export class ChunkFiles {
  readonly #root: string;
  /** The slots that have a folder. Removals in the others need not ask the disk. */
  readonly #folders = new Set<number>();

  /** Removes the folders that have become empty. */
  static async open(root: string): Promise<ChunkFiles> {
    const files = new ChunkFiles(root);
    await mkdir(root, { recursive: true });
    for (const name of await readdir(root))
      await rmdir(join(root, name)).catch(() => files.#folders.add(Number(name)));
    // The last process may have died before a new folder was durable.
    await syncDirectory(root);
    return files;
  }

  private constructor(root: string) {
    this.#root = root;
  }

  get mayHoldFiles(): boolean {
    return this.#folders.size > 0;
  }

  async write(slot: number, name: string, bytes: Buffer): Promise<void> {
    if (!this.#folders.has(slot)) {
      await mkdir(this.#pathOf(slot), { recursive: true }).catch(rethrowWriteError);
      await syncDirectory(this.#root);
      this.#folders.add(slot);
    }
    await writeFileDurably(this.#pathOf(slot, name), bytes, 0o660).catch(rethrowWriteError);
  }

  async read(slot: number, name: string, position: number, length: number): Promise<Buffer> {
    const handle = await unlessMissing(open(this.#pathOf(slot, name), 'r'));
    if (!handle) return Buffer.alloc(0);
    return readAt(handle, position, length).finally(() => handle.close());
  }

  async remove(slot: number, name: string): Promise<void> {
    if (this.#folders.has(slot)) await rm(this.#pathOf(slot, name), { force: true });
  }

  async list(slot: number): Promise<string[]> {
    return (await unlessMissing(readdir(this.#pathOf(slot)))) ?? [];
  }

  #pathOf(slot: number, name = ''): string {
    return join(this.#root, String(slot), name);
  }
}
