import { open, readFile } from 'node:fs/promises';
import { whereIs } from '../../client/admin/where.ts';
import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { idKey, uint16Key } from '../../node/schema/keys.ts';
import { INLINE_ROW } from '../../node/schema/rows.ts';
import { type Rig, until } from './rig.ts';

export async function flipByte(file: string, position: number): Promise<void> {
  const handle = await open(file, 'r+');
  const { buffer } = await handle.read(Buffer.alloc(1), 0, 1, position);
  await handle.write(Buffer.of(buffer.readUInt8() ^ 0x10), 0, 1, position);
  await handle.close();
}

/** The files of a path's first chunk, the primary's first. */
export async function chunkFiles(rig: Rig, path: string): Promise<string[]> {
  const { locations } = await whereIs(rig.cluster, { uid: 0, gid: 0 }, Buffer.from(path));
  const { id, slot } = locations.find(({ tier }) => tier === 'osd') as { id: number; slot: number };
  const name = Buffer.from(idKey(id), 'latin1').toString('hex');
  return (await rig.copiesOf('osd', slot)).map((server) =>
    rig.dataOf(server, 'chunks', String(slot), name),
  );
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
