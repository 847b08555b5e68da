import { createReadStream, type Stats } from 'node:fs';
import { lstat, opendir, readFile, readlink, stat } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { hasCode } from '../../core/errors.ts';
import { INLINE_BYTES, MiB } from '../../core/limits.ts';
import type { NewContents } from '../files/batches.ts';
import { joinPath } from '../files/paths.ts';
import type { DirPathClient } from '../library/client.ts';
import { gathering } from './gathering.ts';
import {
  type Copier,
  checkRecursive,
  copyTree,
  counting,
  type Item,
  type Progress,
  replaceVia,
} from './tree-copy.ts';

function typeOf(stats: Stats): Item['type'] {
  if (stats.isFile()) return 'file';
  if (stats.isDirectory()) return 'directory';
  return stats.isSymbolicLink() ? 'symlink' : 'special';
}

function itemOf(stats: Stats): Item {
  return { type: typeOf(stats), mode: stats.mode, size: stats.size };
}

function uploader(client: DirPathClient, progress: Progress): Copier {
  /** A name that is free needs no temporary one. */
  const createOrReplace = (to: Buffer, make: (path: Buffer) => Promise<void>): Promise<void> =>
    make(to).catch((error) =>
      hasCode(error, 'EEXIST') ? replaceVia(to, client, make) : Promise.reject(error),
    );
  const mkdir = gathering((paths: Buffer[], mode) => client.mkdirMany(paths, { mode }));
  const create = gathering((files: NewContents[], mode) =>
    client.writeFiles(files, { mode, exclusive: true }),
  );
  return {
    isBatched: ({ type, size }) =>
      type === 'directory' || (type === 'file' && size <= INLINE_BYTES),
    async *children(from) {
      // Latin-1 carries any bytes unchanged.
      for await (const entry of await opendir(from, { encoding: 'latin1' })) {
        const name = Buffer.from(entry.name, 'latin1');
        yield { name, item: itemOf(await lstat(joinPath(from, name))) };
      }
    },
    isDirectory: (to) =>
      client.stat(to).then(
        ({ type }) => type === 'directory',
        (error) => hasCode(error, 'ETIMEDOUT') && Promise.reject(error),
      ),
    async makeDirectory(to, mode) {
      try {
        await mkdir(to, mode);
        return true;
      } catch (error) {
        if (
          hasCode(error, 'EEXIST') &&
          (await client.stat(to, { followLink: false })).type === 'directory'
        )
          return false;
        throw error;
      }
    },
    setMode: (to, mode) => client.chmod(to, mode),
    async copyFile(from, to, { mode, size }) {
      if (size <= INLINE_BYTES) {
        const content = await readFile(from);
        await createOrReplace(to, (path) => create({ path, content }, mode));
        progress.bytes += content.length;
        return;
      }
      await replaceVia(to, client, (path) =>
        pipeline(
          createReadStream(from, { highWaterMark: Math.min(size, MiB) }),
          counting(progress),
          client.createWriteStream(path, { exclusive: true, mode }),
        ),
      );
    },
    async copyLink(from, to) {
      const target = await readlink(from, 'buffer');
      await createOrReplace(to, (path) => client.symlink(target, path));
    },
  };
}

/** A symbolic link is followed if it is `local` itself, and copied as a link below that. */
export async function upload(
  client: DirPathClient,
  local: Buffer,
  remote: Buffer,
  recursive: boolean,
  progress: Progress,
): Promise<void> {
  const stats = await stat(local);
  // A pipe that is named outright, such as /dev/stdin, is read to its end.
  const root: Item = stats.isFIFO()
    ? { type: 'file', mode: 0o644, size: Number.POSITIVE_INFINITY }
    : itemOf(stats);
  checkRecursive(root, local, recursive);
  await copyTree(uploader(client, progress), local, remote, root, progress);
}
