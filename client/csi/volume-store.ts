import type { VolumeStore } from '../../core/admin/csi.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { type Directory, mkdir } from '../../core/protocol/index-operations.ts';
import { setQuota, volumeUsage } from '../../core/protocol/volume-operations.ts';
import { getXattrs, setXattr } from '../../core/protocol/xattr-operations.ts';
import type { ConnectionFile } from '../../core/security/connection-file.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { remove } from '../files/names.ts';
import { type ParsedPath, pathIn } from '../files/paths.ts';
import { ignoreMissing, removeTree } from '../files/remove-tree.ts';
import { Walker } from '../files/walker.ts';
import { openCluster } from '../library/connect.ts';

const PARENT = Buffer.from('volumes');
const CREATOR_XATTR = Buffer.from('trusted.dirpath.creator');
const TIMEOUT_MS = 15_000;

function ignoreExisting(error: unknown): void {
  if (!hasCode(error, 'EEXIST')) throw error;
}

/**
 * Volumes are the directories in `/volumes`. It goes one name at a time, and so follows no symbolic
 * link.
 */
class DirectoryVolumes implements VolumeStore {
  readonly #cluster: Cluster;
  readonly #walker: Walker;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    this.#walker = new Walker(cluster, { uid: 0, gid: 0, groups: [] }, 'fresh');
  }

  async prepare(): Promise<void> {
    await this.#ensureParent();
  }

  async create(name: string, creator: string, limitBytes: number): Promise<void> {
    // Open to all, as a pod may run as anyone. The parent keeps out those who do not start here.
    const directory = await this.#ensure(
      pathIn((await this.#ensureParent()).id, Buffer.from(name)),
      0o777,
    );
    if (await this.#cluster.call(volumeUsage, { directory })) return;
    await this.#cluster.call(setXattr.directory, {
      node: directory,
      name: CREATOR_XATTR,
      value: Buffer.from(creator),
    });
    await this.#cluster.call(setQuota, { directory: directory.id, limitBytes });
  }

  async setLimit(name: string, limitBytes: number): Promise<number | undefined> {
    const directory = (await this.#find(name))?.directory;
    const usage = directory && (await this.#cluster.call(volumeUsage, { directory }));
    if (!directory || !usage) return undefined;
    if (usage.limitBytes !== limitBytes)
      await this.#cluster.call(setQuota, { directory: directory.id, limitBytes });
    return directory.id;
  }

  async remove(name: string, creator: string): Promise<boolean> {
    const found = await this.#find(name);
    if (!found) return true;
    const { directory, parsed } = found;
    if (!(await this.#cluster.call(volumeUsage, { directory })))
      return this.#removeUnfinished(parsed);
    const xattrs = await this.#cluster.call(getXattrs.directory, { node: directory });
    if (!xattrs.some(([key, value]) => key.equals(CREATOR_XATTR) && value.toString() === creator))
      return false;
    await removeTree(this.#walker, parsed).catch(ignoreMissing);
    return true;
  }

  close(): void {
    this.#cluster.close();
  }

  /** No key was made for it, so whatever is in it belongs to someone else. */
  async #removeUnfinished(parsed: ParsedPath): Promise<boolean> {
    try {
      await remove(this.#walker, parsed, { isDirectory: true });
      return true;
    } catch (error) {
      if (hasCode(error, 'ENOTEMPTY')) return false;
      throw error;
    }
  }

  async #find(name: string): Promise<{ directory: Directory; parsed: ParsedPath } | undefined> {
    const { target: parent } = await this.#walker.place({
      from: null,
      steps: [PARENT],
      mustBeDirectory: false,
    });
    if (!parent) return undefined;
    const parsed = pathIn(parent.id, Buffer.from(name));
    const { target: directory } = await this.#walker.place(parsed);
    return directory ? { directory, parsed } : undefined;
  }

  async #ensureParent(): Promise<Directory> {
    const parent = await this.#ensure(
      { from: null, steps: [PARENT], mustBeDirectory: false },
      0o700,
    );
    // Anyone may make a directory in the root, and its owner could swap one volume for another.
    if (parent.uid !== 0)
      throw new DirPathError('EPERM', `/${PARENT} belongs to user ${parent.uid}; give it to root`);
    return parent;
  }

  async #ensure(parsed: ParsedPath, mode: number): Promise<Directory> {
    const { directory, target } = await this.#walker.place(parsed);
    if (target) return target;
    const name = parsed.steps[0] as Buffer;
    await this.#cluster.call(mkdir, { directory, name, mode }).catch(ignoreExisting);
    const made = (await this.#walker.place(parsed)).target;
    if (made) return made;
    const path = parsed.from === null ? `/${name}` : `/${PARENT}/${name}`;
    throw new DirPathError('ENOTDIR', `${path} exists and is not a directory; move it away`);
  }
}

export async function openVolumeStore(connection: ConnectionFile): Promise<VolumeStore> {
  return new DirectoryVolumes(await openCluster(connection, TIMEOUT_MS));
}
