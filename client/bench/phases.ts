import { randomBytes } from 'node:crypto';
import { pipeline } from 'node:stream/promises';
import { DirPathError } from '../../core/errors.ts';
import { CHUNK_BYTES } from '../../core/limits.ts';
import type { DirPathClient } from '../library/client.ts';
import type { Layout } from './loads.ts';

const SMALL_BYTES = 4096;

export interface Setting {
  client: DirPathClient;
  /** Holds the directories `0`, `1` and so on. */
  root: string;
  layout: Layout;
  files: number;
  /** Paths in one call, where the library has a call for many. */
  batch: number;
  largeBytes: number;
}

export interface Phase {
  /** The phase whose files it uses. */
  after?: string;
  calls: number;
  /** Resolves with the number of operations that the call stood for. Every result is checked. */
  call(n: number): Promise<number>;
  bytesPerOperation?: number;
}

function check(isRight: boolean, what: string): void {
  if (!isRight) throw new DirPathError('EIO', `${what} gave a wrong result; run \`dirpath fsck\``);
}

function valuesOf<T>(results: PromiseSettledResult<T>[]): T[] {
  return results.map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

export function phasesOf({
  client,
  root,
  layout,
  files,
  batch,
  largeBytes,
}: Setting): Record<string, Phase> {
  const small = randomBytes(SMALL_BYTES);
  const block = randomBytes(CHUNK_BYTES);
  const pathOf = (kind: string, file: number, shift = 0): string =>
    `${root}/${(layout.directoryOf(file) + shift) % layout.directories}/${kind}${file}`;
  const each = (work: (n: number) => Promise<unknown>): Phase => ({
    calls: files,
    call: (n) => work(n).then(() => 1),
  });
  const batched = (
    path: (n: number) => string,
    work: (paths: string[]) => Promise<unknown>,
  ): Phase => ({
    calls: Math.ceil(files / batch),
    async call(n) {
      const paths = Array.from({ length: Math.min(batch, files - n * batch) }, (_, at) =>
        path(n * batch + at),
      );
      await work(paths);
      return paths.length;
    },
  });
  const writing = (kind: string, content: Buffer): Phase =>
    batched(
      (n) => pathOf(kind, n),
      async (paths) =>
        batch === 1
          ? client.writeFile(paths[0] as string, content, { exclusive: true })
          : valuesOf(
              await client.writeFiles(
                paths.map((path) => ({ path, content })),
                { exclusive: true },
              ),
            ),
    );
  const reading = (kind: string, work: (paths: string[]) => Promise<void>): Phase =>
    batched((n) => pathOf(kind, layout.fileToRead(n)), work);

  async function stat(paths: string[]): Promise<void> {
    const found =
      batch === 1
        ? [await client.stat(paths[0] as string)]
        : valuesOf(await client.statMany(paths));
    for (const { type } of found) check(type === 'file', 'stat');
  }

  async function read(paths: string[]): Promise<void> {
    const found =
      batch === 1
        ? [await client.readFile(paths[0] as string)]
        : valuesOf(await client.readFiles(paths));
    for (const bytes of found) check(bytes.equals(small), 'a read');
  }

  async function list(directory: number): Promise<number> {
    let entries = 0;
    for await (const _ of client.list(`${root}/${directory}`, { attributes: true })) entries++;
    return entries;
  }

  function* blocks(): Generator<Buffer> {
    for (let at = 0; at < largeBytes; at += block.length) yield block.subarray(0, largeBytes - at);
  }

  async function readLarge(): Promise<number> {
    let at = 0;
    for await (const bytes of client.createReadStream(`${root}/large`) as AsyncIterable<Buffer>) {
      for (let from = 0; from < bytes.length; ) {
        const expected = block.subarray(at % block.length).subarray(0, bytes.length - from);
        check(expected.equals(bytes.subarray(from, from + expected.length)), 'a read');
        from = from + expected.length;
        at = at + expected.length;
      }
    }
    check(at === largeBytes, 'a read');
    return 1;
  }

  const writeLarge = (): Promise<number> =>
    pipeline(blocks, client.createWriteStream(`${root}/large`)).then(() => 1);
  return {
    create: writing('empty', Buffer.alloc(0)),
    stat: { ...reading('empty', stat), after: 'create' },
    list: { calls: layout.directories, call: list, after: 'create' },
    rename: {
      ...each((n) => client.rename(pathOf('empty', n), pathOf('moved', n, 1))),
      after: 'create',
    },
    unlink: { ...each((n) => client.unlink(pathOf('moved', n, 1))), after: 'rename' },
    mkdir: each((n) => client.mkdir(pathOf('directory', n))),
    'write-small': { ...writing('small', small), bytesPerOperation: SMALL_BYTES },
    'read-small': {
      ...reading('small', read),
      after: 'write-small',
      bytesPerOperation: SMALL_BYTES,
    },
    'write-large': { calls: 1, call: writeLarge, bytesPerOperation: largeBytes },
    'read-large': {
      calls: 1,
      call: readLarge,
      after: 'write-large',
      bytesPerOperation: largeBytes,
    },
  };
}
