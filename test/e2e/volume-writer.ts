// Runs in a pod, so it imports nothing of the project. `write DIRECTORY` makes files until its
// standard input ends, and prints a line for each once it is synced. `verify DIRECTORY COUNT` reads
// them. Any error ends it.
import { createHash } from 'node:crypto';
import { mkdir, open, readFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';

/** Each new directory needs the index, and is in another slot. */
const FILES_PER_DIRECTORY = 4;
/** The last is large enough to go to the OSDs. */
const SIZES = [10, 3000, 200_000];
const PAUSE_MS = 100;

const [mode, root, count] = process.argv.slice(1);
const pathOf = (number: number): string =>
  `${root}/${Math.floor(number / FILES_PER_DIRECTORY)}/${number}`;
const contentOf = (number: number): Buffer =>
  Buffer.alloc(SIZES[number % SIZES.length], createHash('sha256').update(pathOf(number)).digest());

async function write(number: number): Promise<void> {
  await mkdir(dirname(pathOf(number)), { recursive: true });
  const file = await open(pathOf(number), 'wx');
  await file.writeFile(contentOf(number));
  await file.sync();
  await file.close();
}

if (mode === 'write') {
  let ended = false;
  process.stdin.on('end', () => (ended = true)).resume();
  for (let number = 0; !ended; number++) {
    const startedAt = performance.now();
    await write(number);
    console.log(Math.round(performance.now() - startedAt));
    await setTimeout(PAUSE_MS);
  }
} else {
  for (let number = 0; number < Number(count); number++) {
    if (!contentOf(number).equals(await readFile(pathOf(number))))
      throw new Error(`${pathOf(number)} differs`);
  }
}
