import { rootWalker } from '../../client/archive/directory-ref.ts';
import type { Cluster } from '../../client/cluster/cluster.ts';
import { parsePath } from '../../client/files/paths.ts';
import { isFile, Walker } from '../../client/files/walker.ts';
import { ACL_TYPES, type AclType } from '../../core/filesystem/acl.ts';
import { aclOf, type Caller, SUPERUSER } from '../../core/filesystem/permissions.ts';
import { setAcl } from '../../core/protocol/xattr-operations.ts';
import { encodeAcl } from '../client/linux/acls.ts';

/** `text` is as for `encodeAcl`. An empty one removes the list. */
export async function putAcl(
  cluster: Cluster,
  path: string,
  type: AclType,
  text: string,
  caller: Caller = SUPERUSER,
): Promise<void> {
  const found = await new Walker(cluster, caller).node(parsePath(path), false);
  const node = { id: found.id, grant: found.grant };
  await cluster.call(setAcl[isFile(found) ? 'file' : 'directory'], {
    node,
    type,
    value: encodeAcl(text),
  });
}

/** The mode, and the lists as programs see them. */
export async function rightsAt(cluster: Cluster, path: string | Buffer) {
  const node = await rootWalker(cluster).exact.node(parsePath(path), false);
  const rights = isFile(node) ? { mode: node.attributes.mode, acl: node.acl } : node;
  const [access, inherited] = ACL_TYPES.map((type) => aclOf(rights, type));
  return { mode: rights.mode, access, default: inherited };
}
