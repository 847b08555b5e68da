import { createHash } from 'node:crypto';
import type { DirPathClient } from '../../client/index.ts';

/** Everything about each name, by its path in Latin-1. The root's path is empty. */
export type Tree = Record<string, Record<string, unknown>>;

export interface TreeSource {
  fs: DirPathClient;
  /** By name in Latin-1, with values in hexadecimal. The library has no call for them. */
  xattrsOf(path: Buffer): Promise<Record<string, string>>;
}

/** Reading it would recall the delegations in it. */
const LEFT_OUT = '/sessions';
/** Of a larger file, which is mostly a hole, this much is read at each end. */
const MAX_READ_BYTES = 2 ** 20;

export async function readTree({ fs, xattrsOf }: TreeSource, root = ''): Promise<Tree> {
  const tree: Tree = {};
  const visit = async (path: string): Promise<void> => {
    const bytes = Buffer.from(root + path || '/', 'latin1');
    const attributes = await fs.stat(bytes, { followLink: false });
    const { type, size, atimeNs, mtimeNs, ctimeNs } = attributes;
    tree[path] = {
      ...attributes,
      atimeNs: String(atimeNs),
      mtimeNs: String(mtimeNs),
      ctimeNs: String(ctimeNs),
      xattrs: await xattrsOf(bytes),
      ...(type === 'symlink' && { target: (await fs.readlink(bytes)).toString('latin1') }),
      ...(type === 'file' && { sha256: await hashContent(fs, bytes, size) }),
    };
    if (type !== 'directory') return;
    for await (const entry of fs.list(bytes)) {
      const child = `${path}/${entry.name.toString('latin1')}`;
      if (child === LEFT_OUT) continue;
      await visit(child);
      tree[child] = { ...tree[child], listedAs: entry.type };
    }
  };
  await visit('');
  return tree;
}

async function hashContent(fs: DirPathClient, path: Buffer, size: number): Promise<string> {
  const file = await fs.open(path);
  const hash = createHash('sha256').update(await file.read(0, MAX_READ_BYTES));
  if (size > MAX_READ_BYTES) hash.update(await file.read(size - MAX_READ_BYTES, MAX_READ_BYTES));
  await file.close();
  return hash.digest('hex');
}

/** What an archive keeps. In place of an id, each entry gets the names that share it. */
export function asArchived(tree: Tree): Tree {
  const paths = Object.keys(tree).sort();
  const entries = Object.entries(tree).map(([path, { id, ctimeNs, allocatedBytes, ...kept }]) => {
    const names = paths.filter((other) => tree[other]?.id === id);
    return [path, { ...kept, names }];
  });
  return Object.fromEntries(entries);
}
