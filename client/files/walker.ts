import { forEachParallel } from '../../core/concurrency.ts';
import { DirPathError } from '../../core/errors.ts';
import { type Caller, mayAccess, SEARCH } from '../../core/filesystem/permissions.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { MAX_PATH_BYTES, MAX_SYMLINK_HOPS } from '../../core/limits.ts';
import { type Directory, type Resolution, resolve } from '../../core/protocol/index-operations.ts';
import * as mds from '../../core/protocol/mds-operations.ts';
import { type Attributes, type GrantedFile, isDots } from '../../core/protocol/values.ts';
import { Answer, type Caching } from '../cluster/cache.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { type ParsedPath, parsePath } from './paths.ts';

export const PARALLEL_SHARDS = 32;

/** The last name of a path, in the directory that holds it. */
export interface Place {
  directory: Directory;
  /** Undefined for the root. */
  name: Buffer | undefined;
  /**
   * Set if the path names a directory. From the cache it may be null for one; an MDS then answers
   * `ERESTART`.
   */
  target: Directory | null;
  mustBeDirectory: boolean;
}

export interface Creation {
  mode: number;
  exclusive: boolean;
  data: Buffer;
}

export interface ShardContents {
  /** The first hash of the shard. */
  start: number;
  contents: mds.DirectoryContents;
}

/** Counts the symbolic links that one path has led through. */
interface Hops {
  count: number;
}

export const isFile = (node: mds.File | Directory): node is mds.File => 'attributes' in node;

/** The fields of a file that a request needs. */
export const grantOf = ({ id, grant, directory }: GrantedFile): GrantedFile => ({
  id,
  grant,
  directory,
});

/** The name, unless the path ends in `/`, `.` or `..`, which no entry is called. */
export const ordinaryName = ({ name }: Place): Buffer | undefined =>
  name && !isDots(name) ? name : undefined;

/** The path to go on with after a symbolic link: its target, and then the remaining steps. */
function pathThroughLink(
  link: Buffer,
  directory: Directory,
  rest: Omit<ParsedPath, 'from'>,
  hops: Hops,
): ParsedPath {
  if (++hops.count > MAX_SYMLINK_HOPS) throw new DirPathError('ELOOP');
  const path = parsePath(link, directory.id);
  const steps = [...path.steps, ...rest.steps];
  if (steps.length > MAX_PATH_BYTES) throw new DirPathError('ENAMETOOLONG');
  return {
    from: path.from,
    steps,
    mustBeDirectory: rest.mustBeDirectory || (rest.steps.length === 0 && path.mustBeDirectory),
  };
}

/**
 * Adds up a directory's shards. Throws `ERESTART` if they are not the ones that it was said to
 * have.
 */
export function directoryAttributes(directory: Directory, shards: ShardContents[]): Attributes {
  const { id, uid, gid, mode, ctimeNs } = directory;
  const first = shards[0]?.contents as mds.DirectoryContents;
  const times = { atimeNs: first.atimeNs, mtimeNs: first.mtimeNs, ctimeNs };
  const total: Attributes = {
    type: 'directory',
    id,
    mode,
    uid,
    gid,
    nlink: 2,
    size: 0,
    allocatedBytes: 0,
    device: 0,
    ...times,
  };
  for (const [index, { contents }] of shards.entries()) {
    if (contents.end !== (shards[index + 1]?.start ?? HASH_END)) throw new DirPathError('ERESTART');
    total.nlink += contents.subdirectories;
    total.size += contents.entries;
    for (const time of ['atimeNs', 'mtimeNs', 'ctimeNs'] as const)
      if (contents[time] > total[time]) total[time] = contents[time];
  }
  return total;
}

/**
 * Turns paths into grants for one user: one call to the index at any depth, and more only for
 * symbolic links.
 */
export class Walker {
  readonly cluster: Cluster;
  readonly caller: Caller;
  readonly caching: Caching;
  readonly #user: string;
  #exact: Walker | undefined;

  constructor(cluster: Cluster, caller: Caller, caching: Caching = 'fresh') {
    this.cluster = cluster;
    this.caller = caller;
    this.caching = caching;
    this.#user = `${caller.uid} ${caller.gid} ${caller.groups}`;
  }

  /** A walker for the same user that always asks the servers. */
  get exact(): Walker {
    this.#exact ??=
      this.caching === 'fresh' ? this : new Walker(this.cluster, this.caller, 'fresh');
    return this.#exact;
  }

  /** `Cluster.restarting`, with the cache used in the first run only. */
  restarting<T>(operation: (walker: Walker) => Promise<T>): Promise<T> {
    return this.cluster.restarting((attempt) => operation(attempt === 0 ? this : this.exact));
  }

  async place(start: ParsedPath, hops: Hops = { count: 0 }): Promise<Place> {
    let path = start;
    for (;;) {
      const { steps, mustBeDirectory } = path;
      const { directory, walked, target } = this.#cached(path) ?? (await this.#resolve(path));
      const name = steps[walked];
      if (!name || walked === steps.length - 1) return { directory, name, target, mustBeDirectory };
      const { target: link } = await this.#lookup(directory, name, 0);
      if (!link) throw new DirPathError('ENOTDIR');
      path = pathThroughLink(
        link,
        directory,
        { steps: steps.slice(walked + 1), mustBeDirectory },
        hops,
      );
    }
  }

  /** What a path names. A file comes opened for `access`. */
  async node(
    start: ParsedPath,
    followLink: boolean,
    access: mds.Access = 0,
    withData?: boolean,
  ): Promise<mds.File | Directory> {
    const hops = { count: 0 };
    let path = start;
    for (;;) {
      const { directory, name, target, mustBeDirectory } = await this.place(path, hops);
      if (target) return target;
      const file = await this.#lookup(
        directory,
        name as Buffer,
        mustBeDirectory ? 0 : access,
        withData,
      );
      if (file.target && (followLink || mustBeDirectory))
        path = pathThroughLink(file.target, directory, { steps: [], mustBeDirectory }, hops);
      else if (mustBeDirectory) throw new DirPathError('ENOTDIR');
      else return file;
    }
  }

  async directory(path: ParsedPath): Promise<Directory> {
    return (await this.node({ ...path, mustBeDirectory: true }, true)) as Directory;
  }

  /**
   * Opens the file at a path, which it creates if need be, also at the far end of a symbolic link.
   */
  async create(
    start: ParsedPath,
    access: mds.Access,
    creation: Creation,
  ): Promise<{ file: mds.File; created: boolean }> {
    const hops = { count: 0 };
    let path = start;
    for (;;) {
      const place = await this.place(path, hops);
      const { directory, target, mustBeDirectory } = place;
      const name = ordinaryName(place);
      if (name && mustBeDirectory) throw new DirPathError('EISDIR');
      if (target || !name) throw new DirPathError(creation.exclusive ? 'EEXIST' : 'EISDIR');
      const { found, created } = await this.cluster.call(mds.create, {
        directory: this.cluster.locate(directory, name),
        name,
        access,
        ...creation,
      });
      const file = await this.complete(found, access);
      if (!file.target) return { file, created };
      path = pathThroughLink(file.target, directory, { steps: [], mustBeDirectory }, hops);
    }
  }

  /** Throws `ESTALE` if the file has lost its last name since it was found. */
  async complete(found: mds.Found, access: mds.Access, withData?: boolean): Promise<mds.File> {
    const file =
      'attributes' in found
        ? found
        : (await this.cluster.read(mds.open, { file: found, access, withData }, this.caching))
            .result;
    if (file.attributes.nlink === 0) throw new DirPathError('ESTALE');
    return file;
  }

  async attributes(node: mds.File | Directory): Promise<Attributes> {
    if (isFile(node)) return { ...node.attributes };
    const shards: ShardContents[] = [];
    await forEachParallel(
      this.cluster.locateAll(node).entries(),
      PARALLEL_SHARDS,
      async ([index, directory]) => {
        const answer = await this.cluster.read(mds.statDirectory, { directory }, this.caching);
        shards[index] = { start: directory.shard, contents: answer.result };
      },
    );
    return directoryAttributes(node, shards);
  }

  async #lookup(
    directory: Directory,
    name: Buffer,
    access: mds.Access,
    withData?: boolean,
  ): Promise<mds.File> {
    const { answer } = await this.cluster.lookups.find(directory, name, {
      access,
      caching: this.caching,
      withData,
    });
    return this.complete(answer.result, access, withData);
  }

  #pathKey(from: number | null, steps: Buffer[]): string {
    let key = `path ${this.#user} ${from}`;
    for (const step of steps) key += `/${step.toString('latin1')}`;
    return key;
  }

  /**
   * Resolves a path from the cache, which has only directories. If it has the parent but not the
   * last name, that name is assumed to be a file's. Should it be a directory's after all, the MDS
   * answers `ERESTART`.
   */
  #cached({ from, steps, mustBeDirectory }: ParsedPath): Resolution | undefined {
    if (this.caching === 'fresh') return undefined;
    const find = (path: Buffer[]): Directory | undefined =>
      this.cluster.cache.peek<Directory>(this.#pathKey(from, path))?.result;
    const directory = find(steps.slice(0, -1));
    const last = steps.at(-1);
    if (!directory || !last) return directory && { directory, walked: 0, target: directory };
    const target = find(steps) ?? null;
    const mayGuess = !mustBeDirectory && !isDots(last) && mayAccess(this.caller, directory, SEARCH);
    return target || mayGuess ? { directory, walked: steps.length - 1, target } : undefined;
  }

  async #resolve({ from, steps }: ParsedPath): Promise<Resolution> {
    const parentKey = this.#pathKey(from, steps.slice(0, -1));
    // Paths are cached even for a client that wants no attributes cached.
    const caching = this.caching === 'none' ? 'repeated' : this.caching;
    const { reply, keep } = await this.cluster.cache.fetch(
      resolve,
      { caller: this.caller, from, steps },
      parentKey,
      caching,
    );
    const { result } = new Answer(reply);
    if (result.walked >= steps.length - 1) keep(parentKey, { result: result.directory });
    if (result.target && steps.length > 0)
      keep(this.#pathKey(from, steps), { result: result.target });
    return result;
  }
}
