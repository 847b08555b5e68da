import assert from 'node:assert/strict';
import type { VolumeUsage } from '../manifest.ts';
import type { ReleasedClient } from '../released-client.ts';

export const VOLUME: VolumeUsage = { limitBytes: 300_000, usedBytes: 50_700, files: 2 };

const HASH_END = 2 ** 32;
const SPECIAL_FILES = { fifo: 0, socket: 0, characterDevice: 0x0103, blockDevice: 0x0807 };

/** It compresses well, and yet differs with the label and from each kibibyte to the next. */
export function content(label: string, length: number): Buffer {
  const blocks = Array.from({ length: Math.ceil(length / 1024) }, (_, number) =>
    Buffer.alloc(1024, `${label} ${number};`),
  );
  return Buffer.concat(blocks, length);
}

/** One of everything. Fields that could be mistaken for each other get different values. */
export async function plantSpecimens(
  client: ReleasedClient,
  operator: ReleasedClient,
  root: string,
): Promise<void> {
  await client.fs.mkdir(`${root}/a/b/c`, { recursive: true });
  await client.fs.mkdir(`${root}/empty directory`);
  await plantFiles(client, root);
  await plantOtherTypes(client, root);
  await plantAttributes(client, root);
  await plantShards(client, operator, `${root}/sharded`);
  await plantVolume(client, `${root}/volume`);
}

async function plantFiles({ fs }: ReleasedClient, root: string): Promise<void> {
  await fs.writeFile(`${root}/empty`, '');
  await fs.writeFile(`${root}/small`, content('small', 700));
  await fs.writeFile(`${root}/large`, content(`${root} large`, 150_000));
  await fs.writeFile(Buffer.from(`${root}/\xff\xfe\n\x01`, 'latin1'), 'a name that is not text');
  await fs.writeFile(`${root}/${'x'.repeat(255)}`, 'the longest name');
  await fs.writeFile(`${root}/a/overwritten`, content('first', 20_000));
  await fs.writeFile(`${root}/a/deleted`, content('deleted', 21_000));
  await fs.writeFile(`${root}/a/renamed`, 'renamed');

  const sparse = await fs.open(`${root}/sparse`, { write: true, create: true });
  await sparse.write(100, content('start', 3000));
  await sparse.write(2 ** 40 - 5000, content('end', 3000));
  await sparse.truncate(2 ** 40);
  await sparse.close();

  // Extents lie over the inline bytes, and one of them starts in the middle of its chunk.
  const layered = await fs.open(`${root}/layered`, { write: true, create: true });
  await layered.write(0, content('inline', 16_000));
  await layered.write(15_000, content('lower', 50_000));
  await layered.write(30_000, content('upper', 100));
  await layered.close();
}

async function plantOtherTypes(client: ReleasedClient, root: string): Promise<void> {
  await client.fs.symlink(Buffer.from('../\xff/nowhere', 'latin1'), `${root}/symlink`);
  await client.fs.link(`${root}/large`, `${root}/a/large`);
  await client.fs.link(`${root}/large`, `${root}/a/b/c/large`);
  await client.fs.link(`${root}/symlink`, `${root}/a/symlink`);
  const [directory] = await client.shardsOf(root);
  for (const [type, device] of Object.entries(SPECIAL_FILES)) {
    const node = { type, mode: 0o640, device };
    await client.call('makeNode', { directory, name: Buffer.from(type), node });
  }
}

async function plantAttributes(client: ReleasedClient, root: string): Promise<void> {
  const { fs } = client;
  for (const path of [`${root}/large`, `${root}/a`, '/']) {
    await client.setXattr(path, 'user.\xff', content(root, 300));
    await client.setXattr(path, 'trusted.empty', Buffer.alloc(0));
  }
  const times = { atimeNs: -5n, mtimeNs: 1_234_567_890_123_456_789n };
  for (const name of ['large', 'symlink', 'a', 'fifo']) {
    await fs.chown(`${root}/${name}`, { uid: 4_000_000_000, gid: 77 }, { followLink: false });
    await fs.setTimes(`${root}/${name}`, times, { followLink: false });
  }
  await fs.chown('/', { uid: 11, gid: 12 });
  await fs.chmod(`${root}/large`, 0o6755);
  await fs.chmod(`${root}/a`, 0o3775);
}

async function plantShards(
  client: ReleasedClient,
  operator: ReleasedClient,
  path: string,
): Promise<void> {
  await client.fs.mkdir(`${path}/subdirectory`, { recursive: true });
  for (let number = 0; number < 16; number++) {
    await client.fs.writeFile(`${path}/${number}`, `file ${number}`);
  }
  for (const to of [1, 2]) {
    const [{ id, slot }, next] = await client.shardsOf(path);
    const shard = { start: 0, end: next?.shard ?? HASH_END, slot };
    await operator.call('reshard', { directory: id, shard, action: 'split', to });
  }
  assert.equal((await client.shardsOf(path)).length, 3);
}

/** Makes a directory whose entries lie in this slot. */
export async function mkdirInSlot(
  client: ReleasedClient,
  operator: ReleasedClient,
  path: string,
  to: number,
): Promise<void> {
  await client.fs.mkdir(path, { recursive: true });
  const [{ id, slot }] = await client.shardsOf(path);
  const shard = { start: 0, end: HASH_END, slot };
  if (slot !== to)
    assert(await operator.call('reshard', { directory: id, shard, action: 'move', to }));
}

async function plantVolume(client: ReleasedClient, path: string): Promise<void> {
  const { fs } = client;
  await fs.mkdir(path);
  const { id } = await fs.stat(path);
  await client.call('setQuota', { directory: id, limitBytes: VOLUME.limitBytes });
  await fs.mkdir(`${path}/below`);
  await fs.writeFile(`${path}/small`, content('counted', 700));
  await fs.writeFile(`${path}/below/large`, content('counted', 50_000));
}

/** Leaves undo rows of each kind of change, and chunks that only the past refers to. */
export async function changeSpecimens(client: ReleasedClient, root: string): Promise<void> {
  const { fs } = client;
  await fs.writeFile(`${root}/a/overwritten`, content('second', 22_000));
  await fs.unlink(`${root}/a/deleted`);
  await fs.rename(`${root}/a/renamed`, `${root}/sharded/renamed`);
  await fs.rename(`${root}/a/b`, `${root}/moved`);
  await fs.rmdir(`${root}/sharded/subdirectory`);
  await fs.truncate(`${root}/small`, 300);
  await fs.chown(`${root}/empty directory`, { uid: 5, gid: 6 });
  await client.setXattr(`${root}/large`, 'user.later', Buffer.from('later'));
}
