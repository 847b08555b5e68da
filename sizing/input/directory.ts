import { opendir, realpath } from 'node:fs/promises';
import { joinPath } from '../../client/files/paths.ts';
import { hasCode } from '../../core/errors.ts';
import { type Entry, Tree } from '../model/tree.ts';
import type { Progress, Source } from './source.ts';

/**
 * Sorted, since the order decides which ids directories get. Empty if it has gone since its parent
 * was read.
 */
async function namesIn(path: Buffer): Promise<{ name: string; isDirectory: boolean }[]> {
  const found = [];
  try {
    for await (const entry of await opendir(path, { encoding: 'latin1', bufferSize: 1024 }))
      found.push({ name: entry.name, isDirectory: entry.isDirectory() });
  } catch (error) {
    if (!hasCode(error, 'ENOENT')) throw error;
  }
  return found.sort((left, right) => (left.name < right.name ? -1 : 1));
}

/** It follows no symbolic link below the top. */
export async function readDirectory(path: Buffer, progress: Progress = () => {}): Promise<Source> {
  const tree = new Tree();
  const visit = async (directory: Entry, at: Buffer): Promise<void> => {
    for (const { name, isDirectory } of await namesIn(at)) {
      const entry = tree.add(directory, name);
      if (!isDirectory) continue;
      tree.makeDirectory(entry);
      await visit(entry, joinPath(at, Buffer.from(name, 'latin1')));
    }
    progress(`read ${tree.size} entries`);
  };
  await visit(tree.root, path);
  const prefix = (await realpath(path, 'latin1')).split('/').filter(Boolean);
  return { kind: 'directory', tree, prefix };
}
