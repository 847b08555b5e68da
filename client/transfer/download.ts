import { createWriteStream } from 'node:fs';
import { chmod, lstat, mkdir, realpath, rename, stat, symlink, unlink } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { hasCode } from '../../core/errors.ts';
import type { Attributes } from '../../core/protocol/values.ts';
import type { DirPathClient } from '../library/client.ts';
import {
  type Copier,
  checkRecursive,
  copyTree,
  counting,
  type Progress,
  replaceVia,
} from './tree-copy.ts';

const localSide = { rename, unlink };

function downloader(client: DirPathClient, progress: Progress): Copier {
  return {
    async *children(from) {
      for await (const { name, attributes } of client.list(from, { attributes: true }))
        yield { name, item: attributes as Attributes };
    },
    isDirectory: (to) =>
      stat(to).then(
        (stats) => stats.isDirectory(),
        () => false,
      ),
    async makeDirectory(to, mode) {
      try {
        await mkdir(to, 0o700);
      } catch (error) {
        // Never through a symbolic link, which an earlier copy may have left pointing anywhere.
        if (hasCode(error, 'EEXIST') && (await lstat(to)).isDirectory()) return false;
        throw error;
      }
      await chmod(to, mode);
      return true;
    },
    setMode: chmod,
    copyFile: (from, to, { mode }) =>
      replaceVia(to, localSide, async (path) => {
        await pipeline(
          client.createReadStream(from),
          counting(progress),
          createWriteStream(path, { flags: 'wx', mode: 0o600 }),
        );
        await chmod(path, mode);
      }),
    copyLink: (from, to) =>
      replaceVia(to, localSide, async (path) => symlink(await client.readlink(from), path)),
  };
}

/**
 * A symbolic link is followed if it is `remote` or `local` itself, and copied as a link below that.
 */
export async function download(
  client: DirPathClient,
  remote: Buffer,
  local: Buffer,
  recursive: boolean,
  progress: Progress,
): Promise<void> {
  const root = await client.stat(remote);
  checkRecursive(root, remote, recursive);
  const existing = await stat(local).catch(() => undefined);
  // A device or pipe, such as /dev/null, is written to and never replaced.
  if (root.type === 'file' && existing && !existing.isFile() && !existing.isDirectory()) {
    await pipeline(client.createReadStream(remote), counting(progress), createWriteStream(local));
    return;
  }
  // The link itself may be one that must stay, such as /dev/stdout when that is redirected to a
  // file.
  const isLink = existing !== undefined && (await lstat(local)).isSymbolicLink();
  const target = isLink ? await realpath(local, 'buffer') : local;
  await copyTree(downloader(client, progress), remote, target, root, progress);
}
