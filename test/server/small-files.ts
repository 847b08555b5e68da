import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { DirPathClient } from '../../client/index.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import { hasCode } from '../../core/errors.ts';
import { KiB } from '../../core/limits.ts';
import { noise } from '../client/noise.ts';

const PARALLEL_FILES = 64;
const FILES_PER_DIRECTORY = 1000;

/** The files below a folder, and the room that they take on the disk. */
export async function footprintOf(folder: string): Promise<{ files: number; bytes: number }> {
  const footprint = { files: 0, bytes: 0 };
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    try {
      footprint.bytes += 512 * (await stat(join(entry.parentPath, entry.name))).blocks;
      footprint.files++;
    } catch (error) {
      if (!hasCode(error, 'ENOENT')) throw error;
    }
  }
  return footprint;
}

/** Files of 20 to 200 KiB, of which every tenth is kept. So every segment keeps some. */
export class SmallFiles {
  readonly #client: DirPathClient;
  readonly #all: number[];
  readonly #kept: number[];

  constructor(client: DirPathClient, count: number) {
    this.#client = client;
    this.#all = Array.from({ length: count }, (_, number) => number);
    this.#kept = this.#all.filter(isKept);
  }

  get keptBytes(): number {
    return this.#kept.reduce((sum, number) => sum + sizeOf(number), 0);
  }

  async write(): Promise<void> {
    for (let first = 0; first < this.#all.length; first += FILES_PER_DIRECTORY)
      await this.#client.mkdir(directoryOf(first), { recursive: true });
    await forEachParallel(this.#all, PARALLEL_FILES, (number) =>
      this.#client.writeFile(pathOf(number), noise(number, sizeOf(number))),
    );
  }

  deleteMost(): Promise<void> {
    const doomed = this.#all.filter((number) => !isKept(number));
    return forEachParallel(doomed, PARALLEL_FILES, (number) => this.#client.unlink(pathOf(number)));
  }

  checkKept(): Promise<void> {
    return forEachParallel(this.#kept, PARALLEL_FILES, async (number) => {
      const content = await this.#client.readFile(pathOf(number));
      if (!content.equals(noise(number, sizeOf(number))))
        throw new Error(`${pathOf(number)} has changed`);
    });
  }
}

const isKept = (number: number): boolean => number % 10 === 0;
const sizeOf = (number: number): number => 20 * KiB + ((number * 104_729) % (180 * KiB + 1));
const directoryOf = (number: number): string =>
  `/small/${Math.floor(number / FILES_PER_DIRECTORY)}`;
const pathOf = (number: number): string => `${directoryOf(number)}/${number}`;
