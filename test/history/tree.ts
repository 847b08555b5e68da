import { createHash } from 'node:crypto';
import { expect } from 'vitest';
import { rootWalker } from '../../client/archive/directory-ref.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { parsePath } from '../../client/files/paths.ts';
import { isFile } from '../../client/files/walker.ts';
import { DirPathClient } from '../../client/library/client.ts';
import { ACL_TYPES } from '../../core/filesystem/acl.ts';
import { aclOf } from '../../core/filesystem/permissions.ts';
import { getXattrs } from '../../core/protocol/xattr-operations.ts';

export const digestOf = (bytes: Buffer) =>
  createHash('sha256').update(bytes).digest('hex').slice(0, 16);
export const asRoot = (cluster: Cluster) => new DirPathClient(cluster, { uid: 0, gid: 0 }, 'none');

/** Larger files are holes but for their ends. */
const MAX_READ_BYTES = 2 ** 26;

export type Tree = Record<string, Record<string, unknown>>;

/**
 * All that an archive must keep, by path in Latin-1. It fails unless the counts of entries and
 * links agree with the names, as they do at any one instant.
 */
export async function readTree(cluster: Cluster, root = ''): Promise<Tree> {
  const [fs, walker] = [asRoot(cluster), rootWalker(cluster).exact];
  const tree: Tree = {};
  const namesOf = new Map<number, { nlink: number; paths: string[] }>();
  const visit = async (path: string): Promise<string> => {
    const bytes = Buffer.from(root + path || '/', 'latin1');
    const node = await walker.node(parsePath(bytes), false);
    const { id, ctimeNs, allocatedBytes, ...attributes } = await walker.attributes(node);
    const operation = isFile(node) ? getXattrs.file : getXattrs.directory;
    const xattrs = node.hasXattrs
      ? await cluster.call(operation, { node: { id, grant: node.grant } })
      : [];
    const entry: Tree[string] = {
      ...attributes,
      acls: ACL_TYPES.map((type) =>
        aclOf({ ...node, mode: attributes.mode }, type)?.toString('hex'),
      ),
      xattrs: xattrs.map((pair) => pair.map((part) => part.toString('hex'))),
    };
    tree[path] = entry;
    if (attributes.type === 'directory') {
      const types = [];
      for await (const { name, type } of fs.list(bytes)) {
        expect(await visit(`${path}/${name.toString('latin1')}`)).toBe(type);
        types.push(type);
      }
      const subdirectories = types.filter((type) => type === 'directory').length;
      expect([path, attributes.size, attributes.nlink]).toEqual([
        path,
        types.length,
        2 + subdirectories,
      ]);
      return attributes.type;
    }
    if (!namesOf.has(id)) namesOf.set(id, { nlink: attributes.nlink, paths: [] });
    entry.names = namesOf.get(id).paths;
    namesOf.get(id).paths.push(path);
    if (attributes.type === 'symlink') entry.target = (await fs.readlink(bytes)).toString('latin1');
    if (attributes.type === 'file') {
      const file = await fs.open(bytes);
      const isHuge = attributes.size > MAX_READ_BYTES;
      const ends = isHuge ? [0, attributes.size / 2, attributes.size - 4096] : [0];
      const parts = await Promise.all(
        ends.map((at) => file.read(Math.floor(at), isHuge ? 4096 : MAX_READ_BYTES)),
      );
      entry.content = digestOf(Buffer.concat(parts));
      await file.close();
    }
    return attributes.type;
  };
  await visit('');
  for (const { nlink, paths } of namesOf.values())
    expect([paths.sort(), nlink]).toEqual([paths, paths.length]);
  return tree;
}
