import { createHash } from 'node:crypto';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { KiB } from '../../core/limits.ts';

// The trees that the benchmark of a mount makes for itself. They are the same in every run.

const FILES_PER_DIRECTORY = 10;
const SUBDIRECTORIES = 6;
const SAMPLE_CLASSES = 40;

/** They do not compress. */
function bytesOf(name: string, length: number): Buffer {
  return createHash('shake128', { outputLength: length }).update(name).digest();
}

/** From 0 up to 1. */
const chanceOf = (name: string): number => bytesOf(`size of ${name}`, 4).readUInt32BE() / 2 ** 32;

async function write(root: string, name: string, length: number): Promise<void> {
  await mkdir(dirname(join(root, name)), { recursive: true });
  await writeFile(join(root, name), bytesOf(name, Math.round(length)));
}

function directoryName(number: number): string {
  if (number === 0) return '.';
  return join(directoryName(Math.floor((number - 1) / SUBDIRECTORIES)), `d${number}`);
}

/** Shaped like source code: few files in each directory, and one in ten of over 16 KiB. */
export async function makeSourceTree(root: string, files: number): Promise<void> {
  for (let number = 0; number < files; number++) {
    const name = join(directoryName(Math.floor(number / FILES_PER_DIRECTORY)), `f${number}.js`);
    const chance = chanceOf(name);
    await write(
      root,
      name,
      chance < 0.9 ? 200 * 2 ** (7 * chance) : 16 * KiB * 2 ** (40 * (chance - 0.9)),
    );
  }
}

/** Files of 30 to 190 kB, as photographs are. Returns their names. */
export async function makeTrainingSet(root: string, files: number): Promise<string[]> {
  const names = Array.from(
    { length: files },
    (_, number) => `c${number % SAMPLE_CLASSES}/${number}.jpg`,
  );
  for (const name of names) await write(root, name, 30_000 + 160_000 * chanceOf(name));
  return names;
}

/** The same order for the same epoch. */
export function shuffled(names: string[], epoch: number): string[] {
  const keyed = names.map((name) => ({ name, key: chanceOf(`${epoch} ${name}`) }));
  return keyed.sort((a, b) => a.key - b.key).map(({ name }) => name);
}
