import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import { type Acls, WRITE } from '../../core/filesystem/permissions.ts';
import { INLINE_BYTES } from '../../core/limits.ts';
import * as index from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import type { Granted } from '../../core/protocol/values.ts';
import { setQuota } from '../../core/protocol/volume-operations.ts';
import { setAcl, setXattr } from '../../core/protocol/xattr-operations.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { listEntries } from '../cluster/list-entries.ts';
import { truncate, writeRange } from '../files/contents.ts';
import * as names from '../files/names.ts';
import { parsePath, pathIn } from '../files/paths.ts';
import { PARALLEL_SHARDS, type Walker } from '../files/walker.ts';
import { DirectoryRef, rootWalker } from './directory-ref.ts';
import type { Piece, RecordOf } from './format.ts';

/**
 * A new volume has no limit until it is filled, since one that was over its limit must come back
 * whole.
 */
const NO_LIMIT = Number.MAX_SAFE_INTEGER;

type NodeRecord = RecordOf<'file' | 'symlink' | 'special'>;

/** Joins the pieces that touch, since each write stores a chunk. */
function joined(pieces: Piece[]): Piece[] {
  const runs: { start: number; end: number; parts: Buffer[] }[] = [];
  for (const [start, bytes] of pieces) {
    if (runs.at(-1)?.end !== start) runs.push({ start, end: start, parts: [] });
    const run = runs.at(-1) as (typeof runs)[number];
    run.parts.push(bytes);
    run.end += bytes.length;
  }
  return runs.map(({ start, parts }) => [start, Buffer.concat(parts)]);
}

/** Creates the directories, files and links of an archive in the cluster. */
export class TreeWriter {
  readonly #cluster: Cluster;
  readonly #walker: Walker;
  readonly #overwrite: boolean;

  constructor(cluster: Cluster, overwrite: boolean) {
    this.#cluster = cluster;
    this.#walker = rootWalker(cluster);
    this.#overwrite = overwrite;
  }

  async root(path: Buffer): Promise<DirectoryRef> {
    await this.#walker.restarting((walker) =>
      names.mkdirWithParents(walker, parsePath(path), 0o755),
    );
    const root = new DirectoryRef(this.#walker, await this.#walker.directory(parsePath(path)));
    if (!this.#overwrite) {
      const options = { cursor: null, limit: 1, withAttributes: false };
      const { entries } = await root.use((directory) =>
        listEntries(this.#cluster, directory, options),
      );
      if (entries.length > 0) throw new DirPathError('ENOTEMPTY');
    }
    return root;
  }

  async directory(
    parent: DirectoryRef,
    name: Buffer,
    limitBytes: number | null,
  ): Promise<DirectoryRef> {
    const make = (): Promise<index.Directory> =>
      parent.use((directory) => this.#cluster.call(index.mkdir, { directory, name, mode: 0o700 }));
    let existed = false;
    const made = await make().catch(async (error) => {
      if (!(this.#overwrite && hasCode(error, 'EEXIST'))) throw error;
      // Never through a symbolic link, which may point anywhere.
      const { target } = await this.#walker.exact.place(pathIn(parent.id, name));
      existed = target !== null;
      return target ?? this.#unlink(parent, name).then(make);
    });
    if (limitBytes === null) return new DirectoryRef(this.#walker, made);
    await this.#cluster.call(setQuota, {
      directory: made.id,
      limitBytes: existed ? limitBytes : NO_LIMIT,
    });
    // Its grant says which volume its files count for.
    return new DirectoryRef(this.#walker, await this.#walker.directory(pathIn(made.id)));
  }

  async finishDirectory(made: DirectoryRef, record: RecordOf<'directory'>): Promise<void> {
    const { mode, uid, gid, atimeNs, mtimeNs, xattrs, limitBytes } = record;
    const cluster = this.#cluster;
    if (limitBytes !== null) await cluster.call(setQuota, { directory: made.id, limitBytes });
    await made.use(async (directory) => {
      for (const [name, value] of xattrs)
        await cluster.call(setXattr.directory, { node: directory, name, value });
      await this.#setAcls('directory', directory, record);
      await cluster.call(index.setDirectoryOwnership, { directory, mode, uid, gid });
      await forEachParallel(cluster.locateAll(directory), PARALLEL_SHARDS, (shard) =>
        cluster.call(mds.setDirectoryTimes, { directory: shard, atimeNs, mtimeNs }),
      );
    });
  }

  /**
   * Makes a name with `make`, and then runs `fill`. What has the name already is replaced only once
   * the new file is whole, and a file that cannot be filled is removed.
   */
  async place<T>(
    parent: DirectoryRef,
    name: Buffer,
    make: (directory: index.Directory, name: Buffer) => Promise<T>,
    fill: (made: T) => Promise<void> = async () => {},
  ): Promise<T> {
    let used = name;
    const made = await parent
      .use((directory) => make(directory, name))
      .catch((error) => {
        if (!(this.#overwrite && hasCode(error, 'EEXIST'))) throw error;
        used = Buffer.from(`.dirpath-${this.#cluster.environment.randomBytes(6).toString('hex')}`);
        return parent.use((directory) => make(directory, used));
      });
    try {
      await fill(made);
      if (used !== name)
        await this.#walker.restarting((walker) =>
          names.rename(walker, pathIn(parent.id, used), pathIn(parent.id, name), { replace: true }),
        );
      return made;
    } catch (error) {
      await this.#unlink(parent, used).catch(() => {});
      throw error;
    }
  }

  /** `rest` writes the pieces of the `data` records that follow. */
  node(
    parent: DirectoryRef,
    record: NodeRecord,
    rest: (file: Granted) => Promise<void>,
  ): Promise<Granted> {
    const cluster = this.#cluster;
    const pieces = record.kind === 'file' ? joined(record.pieces) : [];
    const [first] = pieces;
    const data =
      first?.[0] === 0 && first[1].length <= INLINE_BYTES
        ? (pieces.shift() as Piece)[1]
        : Buffer.alloc(0);
    const make = async (parentNow: index.Directory, name: Buffer): Promise<Granted & Acls> => {
      const directory = cluster.locate(parentNow, name);
      if (record.kind === 'file') {
        const { found } = await cluster.call(mds.create, {
          directory,
          name,
          mode: 0o600,
          access: WRITE,
          exclusive: true,
          data,
        });
        return { id: found.id, grant: found.grant, acl: (found as mds.File).acl };
      }
      const node: mds.NewNode =
        record.kind === 'symlink'
          ? { type: 'symlink', target: record.target }
          : { type: record.type, device: record.device, mode: 0o600 };
      const { id, grant, acl } = await cluster.call(mds.makeNode, { directory, name, node });
      return { id, grant, acl };
    };
    return this.place(parent, record.name, make, async (file) => {
      const { mode, uid, gid, atimeNs, mtimeNs, xattrs } = record;
      if (record.kind === 'file') {
        await this.write(file, pieces);
        await rest(file);
        if (record.size !== data.length) await truncate(cluster, file, record.size);
      }
      for (const [name, value] of xattrs)
        await cluster.call(setXattr.file, { node: file, name, value });
      await this.#setAcls('file', file, record);
      await cluster.call(mds.setAttributes, {
        file,
        uid,
        gid,
        atimeNs,
        mtimeNs,
        ...(record.kind !== 'symlink' && { mode }),
      });
    });
  }

  async write(file: Granted, pieces: Piece[]): Promise<void> {
    for (const [offset, bytes] of joined(pieces))
      await writeRange(this.#cluster, file, offset, bytes);
  }

  async link(parent: DirectoryRef, name: Buffer, file: Granted): Promise<void> {
    await this.place(parent, name, (directory, used) =>
      this.#cluster.call(mds.link, {
        directory: this.#cluster.locate(directory, used),
        name: used,
        file,
      }),
    );
  }

  /** Also removes those that the node has inherited, or had before, and the archive lacks. */
  async #setAcls(kind: keyof typeof setAcl, made: Granted & Acls, wanted: Acls): Promise<void> {
    const node = { id: made.id, grant: made.grant };
    for (const [type, field] of [
      ['access', 'acl'],
      ['default', 'defaultAcl'],
    ] as const)
      if (wanted[field] || made[field])
        await this.#cluster.call(setAcl[kind], { node, type, value: wanted[field] ?? null });
  }

  #unlink(parent: DirectoryRef, name: Buffer): Promise<void> {
    return this.#walker.restarting((walker) =>
      names.remove(walker, pathIn(parent.id, name), { isDirectory: false }),
    );
  }
}
