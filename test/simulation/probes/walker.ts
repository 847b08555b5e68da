import { deepEqual, equal } from 'node:assert/strict';
import type { Listing } from '../../../client/cluster/listing.ts';
import { Listings } from '../../../client/cluster/listings.ts';
import { SmallFiles } from '../../../client/files/small-files.ts';
import { READ } from '../../../core/filesystem/permissions.ts';
import { hashName } from '../../../core/filesystem/placement.ts';
import { bytesOf } from '../model/cells.ts';
import type { Probe } from './actors.ts';

const DIRECTORIES = 3;
const MAX_CHANGES = 12;
/** At once, or once the walker's slot leases have lapsed, unless a fault comes sooner. */
const PAUSES_MS = [1, 1, 2500];

interface Node {
  mode: number;
  /** Null for a directory. */
  content: Buffer | null;
}

interface Folder {
  path: string;
  id: number;
  mode: number;
  nodes: Map<string, Node>;
}

/**
 * A client keeps a few directories under lasting leases, as a mount does, and another changes them.
 * The moment that a change returns, whatever the first would answer must show it.
 */
export const walker: Probe = async (actors) => {
  const { random } = actors;
  const [{ cluster }, changer] = await Promise.all([
    actors.connect('walker'),
    actors.connect('changer'),
  ]);
  const { client } = changer;
  const listings = new Listings(cluster, { access: READ, isWorthFetching: () => true });
  const smallFiles = new SmallFiles(cluster);
  let changes = 0;
  let names = 0;
  const newContent = (): Buffer =>
    bytesOf(String.fromCharCode(65 + random.integer(0, 25)).repeat(random.pick([1, 5])));

  async function addFile({ path, nodes }: Folder): Promise<void> {
    const name = `file${++names}`;
    const node = { mode: 0o644, content: newContent() };
    await client.writeFile(`${path}/${name}`, node.content, node);
    nodes.set(name, node);
  }

  const folders: Folder[] = [];
  for (let number = 0; number < DIRECTORIES; number++) {
    const path = `${folders[0]?.path ?? ''}/walked${number}`;
    await client.mkdir(path, { mode: 0o755 });
    folders[0]?.nodes.set(`walked${number}`, { mode: 0o755, content: null });
    const folder = { path, id: (await client.stat(path)).id, mode: 0o755, nodes: new Map() };
    folders.push(folder);
    await addFile(folder);
    await addFile(folder);
  }

  async function change(folder: Folder): Promise<void> {
    const { path, nodes } = folder;
    const [name, file] = random.pick([...nodes]) ?? [];
    const kind = random.pick(['add', 'mkdir', 'chmod', 'write', 'write', 'mode', 'move', 'unlink']);
    if (kind === 'mkdir') {
      await client.mkdir(`${path}/directory${++names}`);
      nodes.set(`directory${names}`, { mode: 0, content: null });
    } else if (kind === 'chmod') {
      await client.chmod(path, 0o700 + changes);
      folder.mode = 0o700 + changes;
    } else if (kind === 'add' || !name || !file?.content) {
      await addFile(folder);
    } else if (kind === 'write') {
      file.content = newContent();
      await client.writeFile(`${path}/${name}`, file.content);
    } else if (kind === 'mode') {
      await client.chmod(`${path}/${name}`, 0o600 + changes);
      file.mode = 0o600 + changes;
    } else if (kind === 'move') {
      const target = random.pick(folders);
      await client.rename(`${path}/${name}`, `${target.path}/moved${++names}`);
      nodes.delete(name);
      target.nodes.set(`moved${names}`, file);
    } else {
      await client.unlink(`${path}/${name}`);
      nodes.delete(name);
    }
  }

  async function check({ path, nodes }: Folder, listing: Listing | undefined): Promise<void> {
    if (!listing) return;
    const listed = listing.listFrom(0);
    deepEqual(
      listed.map(({ name }) => name.toString()).sort(),
      [...nodes.keys()].sort(),
      `the listing of ${path} is stale`,
    );
    for (const { name, id } of listed) {
      const file = listing.file(hashName(name), id);
      const { mode, content } = nodes.get(name.toString()) as Node;
      if (!(file && content)) continue;
      deepEqual(
        [file.attributes.mode, file.attributes.size],
        [mode, content.length],
        `the attributes of ${path}/${name} are stale`,
      );
      const bytes = await smallFiles.read(file, 0, content.length, listing.filesAround(0, 8));
      equal(bytes?.equals(content) ?? true, true, `the bytes of ${path}/${name} are stale`);
    }
  }

  async function walk(): Promise<void> {
    const atOnce = folders.map((folder) => check(folder, listings.peek(folder.id)));
    await Promise.all(atOnce);
    for (const folder of folders) {
      await check(folder, await listings.forListing(folder.id));
      const { directory } = (await listings.forAttributes(folder.id)) ?? {};
      equal(directory?.mode ?? folder.mode, folder.mode, `the row of ${folder.path} is stale`);
    }
  }

  actors.repeat(changer, 600, async () => {
    await walk();
    const held = folders.filter(({ id }) => listings.peek(id));
    if (held.length === 0 || ++changes > MAX_CHANGES) return;
    await actors.workload.stirred(random.pick(PAUSES_MS));
    await change(random.pick(held));
    await walk();
  });
  return walk;
};
