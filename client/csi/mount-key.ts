import { mkdir, readFile, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { ConnectionFile } from '../../core/security/connection-file.ts';
import { writeFileDurably } from '../../core/system/durable-file.ts';
import { ignoreMissing } from '../files/remove-tree.ts';
import { MEMORY, mountMemory, mountsAt, unmountAll } from './mount-table.ts';

// A mount reads its connection file again after a rotation. The file is in a tmpfs of its own, so
// that it reaches no disk, and a later plugin can still replace it.

const folderOf = (staging: string): string => `${staging}.key`;

/** Resolves with the path of the file. */
export async function handOverKey(staging: string, connection: ConnectionFile): Promise<string> {
  const folder = folderOf(staging);
  if ((await mountsAt(folder, MEMORY)) === 0) {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await mountMemory(folder);
  }
  const file = join(folder, 'connection.json');
  const text = JSON.stringify(connection);
  if (text !== (await readFile(file, 'utf8').catch(ignoreMissing)))
    await writeFileDurably(file, text);
  return file;
}

export async function removeKey(staging: string): Promise<void> {
  await unmountAll(folderOf(staging), MEMORY);
  await rmdir(folderOf(staging)).catch(ignoreMissing);
}
