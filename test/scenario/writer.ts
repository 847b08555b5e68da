// A client that keeps writing until its standard input ends, and then reads everything back. Any
// error ends it. It is copied to where the clients run, so it imports nothing of the project but
// the library that it is told of.
import { createHash } from 'node:crypto';
import type * as Library from '../../client/index.ts';

const LANES = 4;
const DIRECTORIES = 64;
/** The last is too large to be stored with its attributes, so it goes to the OSDs. */
const SIZES = [10, 3000, 40_000];
const PAUSE_MS = 20;

const [library = '', root = ''] = process.argv.slice(2);
const { connect }: typeof Library = await import(library);
const client = await connect(process.env.DIRPATH_CONNECT as string);

const pathOf = (number: number): string => `${root}/${number % DIRECTORIES}/${number}`;
const contentOf = (number: number): Buffer =>
  Buffer.alloc(
    SIZES[number % SIZES.length] as number,
    createHash('sha256').update(pathOf(number)).digest(),
  );

let files = 0;
let longestWriteMs = 0;
let ended = false;
process.stdin.on('end', () => (ended = true)).resume();

async function write(): Promise<void> {
  while (!ended) {
    const number = files++;
    const startedAt = performance.now();
    await client.writeFile(pathOf(number), contentOf(number));
    // Of all operations, only those on directories need the index.
    if (number % 16 === 0) await client.mkdir(`${root}/made-${number}`);
    longestWriteMs = Math.max(longestWriteMs, Math.round(performance.now() - startedAt));
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  }
}

async function verify(lane: number): Promise<void> {
  for (let number = lane; number < files; number += LANES) {
    if (!contentOf(number).equals(await client.readFile(pathOf(number))))
      throw new Error(`${pathOf(number)} differs`);
    if (number % 16 === 0) await client.stat(`${root}/made-${number}`);
  }
}

for (let number = 0; number < DIRECTORIES; number++)
  await client.mkdir(`${root}/${number}`, { recursive: true });
console.log('writing');
await Promise.all(Array.from({ length: LANES }, write));
await Promise.all(Array.from({ length: LANES }, (_, lane) => verify(lane)));
await client.close();
console.log(JSON.stringify({ files, longestWriteMs }));
