import type { Readable, Writable } from 'node:stream';
import { forEachParallel } from '../../core/concurrency.ts';
import { displayName } from '../../core/display.ts';
import { DirPathError, hasCode } from '../../core/errors.ts';
import type { OwnershipChange } from '../../core/filesystem/permissions.ts';
import { INLINE_BYTES, MAX_FILE_BYTES } from '../../core/limits.ts';
import { setDirectoryOwnership } from '../../core/protocol/index-operations.ts';
import { setAttributes, setDirectoryTimes } from '../../core/protocol/mds-operations.ts';
import type { Attributes } from '../../core/protocol/values.ts';
import type { Caching } from '../cluster/cache.ts';
import type { Cluster } from '../cluster/cluster.ts';
import { type NewContents, readMany, statMany, writeMany } from '../files/batches.ts';
import { readRange, truncate, writeRange } from '../files/contents.ts';
import { makeParents, mkdirMany, parentOf } from '../files/directory-batches.ts';
import {
  type DirectoryEntry,
  listPage,
  type Page,
  type PageOptions,
  pagesOf,
} from '../files/listing.ts';
import * as names from '../files/names.ts';
import { DEFAULT_FILE_MODE, type OpenOptions, openFile } from '../files/opening.ts';
import { type Path, parsePath, pathBytes, toBuffer } from '../files/paths.ts';
import { ignoreMissing, removeTree } from '../files/remove-tree.ts';
import { grantOf, isFile, PARALLEL_SHARDS, Walker } from '../files/walker.ts';
import { type FileHandle, fileHandle } from './file-handle.ts';
import { readStream, writeStream } from './streams.ts';

export interface User {
  uid: number;
  gid: number;
  groups?: number[];
}

export interface LinkOptions {
  /** False acts on a symbolic link itself. */
  followLink?: boolean;
}

export interface WriteOptions extends Pick<OpenOptions, 'exclusive' | 'mode'> {
  /** Makes the missing directories above the file. */
  parents?: boolean;
}

/**
 * A DirPath file system, as one user. A call that changes something resolves once every in-sync
 * copy has it on disk, and takes effect once. Failures are `DirPathError`s with Linux's codes;
 * after `ETIMEDOUT` the outcome is unknown.
 */
export class DirPathClient {
  readonly #cluster: Cluster;
  readonly #walker: Walker;

  /** @internal Use `connect`. */
  constructor(cluster: Cluster, { uid, gid, groups = [] }: User, caching: Caching = 'repeated') {
    this.#cluster = cluster;
    this.#walker = new Walker(cluster, { uid, gid, groups }, caching);
  }

  /** Another user on the same connections. A key that is tied to a user overrides it. */
  asUser(user: User): DirPathClient {
    return new DirPathClient(this.#cluster, user, this.#walker.caching);
  }

  /**
   * Ends the connections, also for the clients from `asUser`. Calls in flight fail with
   * `ESHUTDOWN`.
   */
  async close(): Promise<void> {
    await this.#cluster.end();
  }

  stat(path: Path, { followLink = true }: LinkOptions = {}): Promise<Attributes> {
    return this.#run('stat', [path], async (walker) =>
      walker.attributes(await walker.node(parsePath(path), followLink)),
    );
  }

  /** With `recursive`, it also makes missing parents, and an existing directory is no error. */
  mkdir(path: Path, { mode = 0o755, recursive = false } = {}): Promise<void> {
    const make = recursive ? names.mkdirWithParents : names.mkdir;
    return this.#run('mkdir', [path], (walker) => make(walker, parsePath(path), mode));
  }

  rmdir(path: Path): Promise<void> {
    return this.#run('rmdir', [path], (walker) =>
      names.remove(walker, parsePath(path), { isDirectory: true }),
    );
  }

  unlink(path: Path): Promise<void> {
    return this.#run('unlink', [path], (walker) =>
      names.remove(walker, parsePath(path), { isDirectory: false }),
    );
  }

  /** Removes a file, or with `recursive` a whole tree. With `force`, a missing path is no error. */
  rm(path: Path, { recursive = false, force = false } = {}): Promise<void> {
    return this.#run('rm', [path], async (walker) => {
      const parsed = parsePath(path);
      const removal = recursive
        ? removeTree(walker.exact, parsed)
        : names.remove(walker, parsed, { isDirectory: false });
      await (force ? removal.catch(ignoreMissing) : removal);
    });
  }

  /** Atomic. With `replace: false` it fails with `EEXIST` if `to` exists. */
  rename(from: Path, to: Path, { replace = true } = {}): Promise<void> {
    return this.#run('rename', [from, to], (walker) =>
      names.rename(walker, parsePath(from), parsePath(to), { replace }),
    );
  }

  link(existing: Path, path: Path): Promise<void> {
    return this.#run('link', [existing, path], (walker) =>
      names.link(walker, parsePath(existing), parsePath(path)),
    );
  }

  symlink(target: Path, path: Path): Promise<void> {
    return this.#run('symlink', [target, path], (walker) =>
      names.symlink(walker, pathBytes(target), parsePath(path)),
    );
  }

  readlink(path: Path): Promise<Buffer> {
    return this.#run('readlink', [path], async (walker) => {
      const node = await walker.node(parsePath(path), false);
      if (!isFile(node) || !node.target) throw new DirPathError('EINVAL', 'not a symbolic link');
      return Buffer.from(node.target);
    });
  }

  chmod(path: Path, mode: number): Promise<void> {
    return this.#setOwnership('chmod', path, { mode }, { followLink: true });
  }

  chown(
    path: Path,
    { uid, gid }: { uid?: number; gid?: number },
    { followLink = true }: LinkOptions = {},
  ): Promise<void> {
    return this.#setOwnership('chown', path, { uid, gid }, { followLink });
  }

  /**
   * Nanoseconds since 1970. A time that is left out stays as it is. Reading a file never changes
   * its `atimeNs`.
   */
  setTimes(
    path: Path,
    { atimeNs, mtimeNs }: { atimeNs?: bigint | 'now'; mtimeNs?: bigint | 'now' },
    { followLink = true }: LinkOptions = {},
  ): Promise<void> {
    return this.#run('setTimes', [path], async (walker) => {
      const node = await walker.node(parsePath(path), followLink);
      if (isFile(node))
        await this.#cluster.call(setAttributes, { file: grantOf(node), atimeNs, mtimeNs });
      else
        await forEachParallel(this.#cluster.locateAll(node), PARALLEL_SHARDS, (directory) =>
          this.#cluster.call(setDirectoryTimes, { directory, atimeNs, mtimeNs }),
        );
    });
  }

  truncate(path: Path, size: number): Promise<void> {
    return this.#run('truncate', [path], async (walker) => {
      const { file } = await openFile(walker, parsePath(path), { read: false, write: true });
      await truncate(this.#cluster, file, size);
    });
  }

  open(path: Path, options: OpenOptions = {}): Promise<FileHandle> {
    return this.#run('open', [path], async (walker) =>
      fileHandle(
        this.#cluster,
        (await openFile(walker, parsePath(path), options)).file,
        options.write ?? false,
      ),
    );
  }

  readFile(path: Path): Promise<Buffer> {
    return this.#run('read', [path], async (walker) => {
      const { file, data } = await openFile(walker, parsePath(path), { withData: true });
      return data
        ? Buffer.from(data)
        : readRange(this.#cluster, file, 0, MAX_FILE_BYTES, walker.caching);
    });
  }

  /**
   * Creates or empties the file, then writes it. To replace a file atomically, write another and
   * rename it.
   */
  writeFile(path: Path, content: string | Uint8Array, options: WriteOptions = {}): Promise<void> {
    const write = async (walker: Walker): Promise<void> => {
      const data = toBuffer(content);
      const inline = data.length <= INLINE_BYTES ? data : undefined;
      const { file, created } = await openFile(
        walker,
        parsePath(path),
        forWriting(options, { empties: true }),
        inline,
      );
      if (!(created && inline)) await writeRange(this.#cluster, file, 0, data);
    };
    return this.#withParents(path, options, () => this.#run('write', [path], write));
  }

  /**
   * `stat` for many paths, in few calls. Like `Promise.allSettled`, it has a result for each, in
   * their order.
   */
  async statMany(
    paths: Path[],
    { followLink = true }: LinkOptions = {},
  ): Promise<PromiseSettledResult<Attributes>[]> {
    return statMany(this.#walker, listOf(paths), followLink, (path) =>
      this.stat(path, { followLink }),
    );
  }

  /** Likewise for `readFile`. */
  async readFiles(paths: Path[]): Promise<PromiseSettledResult<Buffer>[]> {
    return readMany(this.#walker, listOf(paths), (path) => this.readFile(path));
  }

  /**
   * Likewise for `writeFile`. The files are written in no particular order, and each succeeds or
   * fails by itself.
   */
  async writeFiles(
    files: NewContents[],
    options: WriteOptions = {},
  ): Promise<PromiseSettledResult<void>[]> {
    const list = listOf(files);
    if (options.parents) {
      const paths = list.map((file) => file?.path);
      await makeParents(this.#walker, paths, (missing) => this.mkdirMany(missing));
    }
    return writeMany(this.#walker, list, options.mode ?? DEFAULT_FILE_MODE, (file) =>
      this.writeFile(file?.path, file?.content, options),
    );
  }

  /** Likewise for `mkdir`. A directory is made before those below it, wherever it is in the list. */
  async mkdirMany(paths: Path[], { mode = 0o755 } = {}): Promise<PromiseSettledResult<void>[]> {
    return mkdirMany(this.#walker, listOf(paths), mode, (path) => this.mkdir(path, { mode }));
  }

  createReadStream(path: Path, { start = 0, length = Number.POSITIVE_INFINITY } = {}): Readable {
    return readStream(() => this.open(path), start, length);
  }

  /**
   * Empties the file first, unless it is to `append` or to write from `start`. It is durable at
   * `finish`.
   */
  createWriteStream(
    path: Path,
    options: WriteOptions & { start?: number; append?: boolean } = {},
  ): Writable {
    const empties = !options.append && options.start === undefined;
    return writeStream(
      () =>
        this.#withParents(path, options, () => this.open(path, forWriting(options, { empties }))),
      options.append ? null : (options.start ?? 0),
    );
  }

  /**
   * Entries come in no useful order. Each name that exists throughout a listing comes exactly once.
   */
  listPage(path: Path, options: PageOptions = {}): Promise<Page> {
    return this.#run('list', [path], async (walker) =>
      listPage(walker, await walker.directory(parsePath(path)), options),
    );
  }

  /** All pages, one entry at a time. */
  async *list(path: Path, { attributes = false } = {}): AsyncGenerator<DirectoryEntry> {
    const directory = await this.#run('list', [path], (walker) =>
      walker.directory(parsePath(path)),
    );
    try {
      const pages = pagesOf(this.#walker, directory.id, { attributes, first: directory });
      for await (const { page } of pages) yield* page.entries;
    } catch (error) {
      throw inContext(error, 'list', [path]);
    }
  }

  #setOwnership(
    verb: string,
    path: Path,
    change: OwnershipChange,
    { followLink }: Required<LinkOptions>,
  ): Promise<void> {
    return this.#run(verb, [path], async (walker) => {
      const node = await walker.node(parsePath(path), followLink);
      const granted = { id: node.id, grant: node.grant };
      if (isFile(node)) await this.#cluster.call(setAttributes, { file: granted, ...change });
      else await this.#cluster.call(setDirectoryOwnership, { directory: granted, ...change });
    });
  }

  async #withParents<T>(path: Path, { parents }: WriteOptions, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!(parents && hasCode(error, 'ENOENT') && path.length > 0)) throw error;
      await this.mkdir(parentOf(path), { recursive: true });
      return work();
    }
  }

  async #run<T>(
    verb: string,
    paths: Path[],
    operation: (walker: Walker) => Promise<T>,
  ): Promise<T> {
    try {
      return await this.#walker.restarting(operation);
    } catch (error) {
      throw inContext(error, verb, paths);
    }
  }
}

function listOf<T>(items: T[]): T[] {
  if (!Array.isArray(items)) throw new DirPathError('EINVAL', 'a batch is an array');
  return [...items];
}

function forWriting(
  { exclusive, mode }: WriteOptions,
  { empties }: { empties: boolean },
): OpenOptions {
  return { read: false, write: true, create: true, truncate: empties, exclusive, mode };
}

const MAX_SHOWN_PATH_BYTES = 512;

function inContext(error: unknown, verb: string, paths: Path[]): unknown {
  if (!(error instanceof DirPathError)) return error;
  const show = (path: Path): string =>
    displayName(
      toBuffer(path instanceof Uint8Array ? path : String(path)).subarray(0, MAX_SHOWN_PATH_BYTES),
    );
  return new DirPathError(error.code, `${verb} ${paths.map(show).join(' -> ')}: ${error.message}`);
}
