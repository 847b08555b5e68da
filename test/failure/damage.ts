import { open, readdir, readFile } from 'node:fs/promises';
import { whereIs } from '../../client/admin/where.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { unlessMissing } from '../../core/system/unless-missing.ts';
import { uint16Key } from '../../node/schema/keys.ts';
import { INLINE_ROW } from '../../node/schema/rows.ts';
import { type Rig, until } from './rig.ts';

export async function flipByte(file: string, position: number): Promise<void> {
  const handle = await open(file, 'r+');
  const { buffer } = await handle.read(Buffer.alloc(1), 0, 1, position);
  await handle.write(Buffer.of(buffer.readUInt8() ^ 0x10), 0, 1, position);
  await handle.close();
}

/** The servers that have a path's first chunk, the primary first. */
export async function holdersOfChunk(rig: Rig, path: string): Promise<string[]> {
  const { locations } = await whereIs(rig.cluster, { uid: 0, gid: 0 }, Buffer.from(path));
  const { slot } = locations.find(({ tier }) => tier === 'osd') as { slot: number };
  return rig.copiesOf('osd', slot);
}

/** Where these bytes lie in a server's segments, whether their chunk is live or dead. */
export async function findInSegments(
  rig: Rig,
  server: string,
  content: Buffer,
): Promise<{ file: string; position: number } | undefined> {
  for (const name of await readdir(rig.dataOf(server, 'segments'))) {
    const file = rig.dataOf(server, 'segments', name);
    const segment = await unlessMissing(readFile(file));
    // Its chunks have moved to a segment that the listing may lack.
    if (!segment) return findInSegments(rig, server, content);
    const position = segment.indexOf(content);
    if (position !== -1) return { file, position };
  }
  return undefined;
}

/** Flips a byte in the middle. The server is paused meanwhile, so that no compaction moves it. */
export async function flipChunk(rig: Rig, server: string, content: Buffer): Promise<void> {
  await rig.paused([await rig.pidOf(server)], async () => {
    const find = () => findInSegments(rig, server, content);
    for (let found = await find(); found; found = await find())
      await flipByte(found.file, found.position + content.length / 2);
  });
}

/**
 * Where a row's key starts in a server's database file. Pages that are no longer in use may have it
 * too.
 */
async function storedRow(rig: Rig, server: string, slot: number, key: string): Promise<number[]> {
  const file = await readFile(rig.dataOf(server, 'rows.mdb'));
  const stored = Buffer.from(uint16Key(slot) + key, 'latin1');
  const places: number[] = [];
  for (let at = file.indexOf(stored); at !== -1; at = file.indexOf(stored, at + 1))
    places.push(at + 2);
  return places;
}

/**
 * Waits until the server reads this small file from its database, which it does once the flush has
 * ended. A later file in the database proves that, since only the next flush can have stored it.
 */
export async function flushed(rig: Rig, server: string, path: string): Promise<void> {
  for (const name of [path, `${path}-later`]) {
    if (name !== path) await rig.client.writeFile(name, 'later');
    const { id } = await rig.client.stat(name);
    await until(
      'it is flushed',
      async () => (await storedRow(rig, server, homeSlotOf(id), INLINE_ROW.key(id))).length > 0,
    );
  }
}

/** The server is paused meanwhile, so that no flush moves the row. */
export async function flipRow(
  rig: Rig,
  server: string,
  slot: number,
  key: string,
  offset: number,
): Promise<void> {
  await rig.paused([await rig.pidOf(server)], async () => {
    for (const at of await storedRow(rig, server, slot, key))
      await flipByte(rig.dataOf(server, 'rows.mdb'), at + offset);
  });
}
