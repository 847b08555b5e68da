import * as fs from 'node:fs';
import { crc32 } from 'node:zlib';
import { parsePath } from '../../../client/files/paths.ts';
import { isFile, type Walker } from '../../../client/files/walker.ts';
import type { Attributes, DirPathClient, FileHandle, OpenOptions } from '../../../client/index.ts';
import { DirPathError } from '../../../core/errors.ts';
import { aclOf } from '../../../core/filesystem/permissions.ts';
import { setAcl } from '../../../core/protocol/xattr-operations.ts';
import { noise } from '../noise.ts';
import { type AclKind, aclName, encodeAcl } from './acls.ts';
import { typeOf } from './scratch.ts';

/** One operation, as system calls and for the library. What they return or throw must be equal. */
export interface Operation {
  /** Node's calls, or a function of `calls.py` with its arguments. */
  linux: (() => unknown) | [name: string, ...args: unknown[]];
  /** Absent if only a mount has it. `walker` is the same user, on other connections. */
  dirpath?(client: DirPathClient, walker: Walker): Promise<unknown>;
}

export interface Outcome {
  value?: unknown;
  code?: string;
}

/** A path, or the slot of a descriptor that an earlier step has left open. */
export type File = string | number;

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND } = fs.constants;
/**
 * Times that a test sets are before this. Later ones come from a clock, and only count as "now".
 */
const SET_TIMES_END_NS = 1_500_000_000n * 10n ** 9n;

const digest = (bytes: Buffer) => ({ length: bytes.length, crc32: crc32(bytes) });

function comparable({
  type,
  mode,
  uid,
  gid,
  nlink,
  size,
  mtimeNs,
}: Omit<Attributes, 'id' | 'atimeNs' | 'ctimeNs'>) {
  const mtime = mtimeNs < SET_TIMES_END_NS ? mtimeNs : 'now';
  // A directory's size differs between any two file systems.
  return {
    type,
    mode: mode.toString(8),
    uid,
    gid,
    nlink,
    size: type === 'directory' ? null : size,
    mtime,
  };
}

function fromLinux(stats: fs.BigIntStats) {
  const [mode, uid, gid, nlink, size] = [
    stats.mode & 0o7777n,
    stats.uid,
    stats.gid,
    stats.nlink,
    stats.size,
  ].map(Number);
  return comparable({ type: typeOf(stats), mode, uid, gid, nlink, size, mtimeNs: stats.mtimeNs });
}

const linuxStat = (path: string, followLink: boolean) =>
  (followLink ? fs.statSync : fs.lstatSync)(path, { bigint: true });

function withDescriptor(
  path: string,
  options: OpenOptions,
  extraFlags: number,
  work: (fd: number) => unknown,
) {
  const { read = true, write, create, exclusive, truncate, mode = 0o644 } = options;
  const access = write ? (read ? O_RDWR : O_WRONLY) : O_RDONLY;
  const creation =
    (create || exclusive ? O_CREAT : 0) | (exclusive ? O_EXCL : 0) | (truncate ? O_TRUNC : 0);
  const fd = fs.openSync(path, access | creation | extraFlags, mode);
  try {
    return [work(fd) ?? null, fromLinux(fs.fstatSync(fd, { bigint: true }))];
  } finally {
    fs.closeSync(fd);
  }
}

function onOpenFile(
  path: string,
  options: OpenOptions,
  linux: (fd: number) => unknown,
  dirpath: (file: FileHandle) => Promise<unknown>,
  extraFlags = 0,
): Operation {
  return {
    linux: () => withDescriptor(path, options, extraFlags, linux),
    async dirpath(client) {
      const file = await client.open(path, options);
      return [(await dirpath(file)) ?? null, comparable(await file.stat())];
    },
  };
}

function linuxMkdirWithParents(path: string, mode: number): void {
  try {
    fs.mkdirSync(path, mode);
  } catch (error) {
    if (error.code === 'ENOENT') {
      linuxMkdirWithParents(path.slice(0, path.lastIndexOf('/')), mode | 0o300);
      fs.mkdirSync(path, mode);
    } else if (error.code !== 'EEXIST' || !fs.existsSync(path) || !fs.statSync(path).isDirectory())
      throw error;
  }
}

function linuxRemoveTree(path: string): void {
  if (fs.lstatSync(path).isDirectory()) {
    for (const name of fs.readdirSync(path)) linuxRemoveTree(`${path}/${name}`);
    fs.rmdirSync(path);
  } else fs.unlinkSync(path);
}

/** The library obeys ACLs but has no calls for them, so these two ask the servers directly. */
function changeAcl(walker: Walker, type: AclKind, path: string, value: Buffer | null) {
  return walker.restarting(async (current) => {
    const found = await current.node(parsePath(path), true);
    const node = { id: found.id, grant: found.grant };
    return current.cluster.call(setAcl[isFile(found) ? 'file' : 'directory'], {
      node,
      type,
      value,
    });
  });
}

async function readAcl(walker: Walker, type: AclKind, path: string): Promise<string> {
  const node = await walker.restarting((current) => current.node(parsePath(path), true));
  const acl = aclOf(isFile(node) ? { mode: node.attributes.mode, acl: node.acl } : node, type);
  if (!acl) throw new DirPathError('ENODATA');
  return acl.toString('hex');
}

const both = (linux: Operation['linux'], dirpath: Operation['dirpath']): Operation => ({
  linux,
  dirpath,
});

const helper =
  <Args extends unknown[]>(name: string) =>
  (...args: Args): Operation => ({ linux: [name, ...args] });

type Range = [offset: number, length: number];
type Opening = [slot: number, path: string, flags: string, mode: number];

export const operations = {
  mkdir: (path: string, mode: number) =>
    both(
      () => fs.mkdirSync(path, mode),
      (c) => c.mkdir(path, { mode }),
    ),
  mkdirWithParents: (path: string, mode: number) =>
    both(
      () => linuxMkdirWithParents(path, mode),
      (c) => c.mkdir(path, { mode, recursive: true }),
    ),
  rmdir: (path: string) =>
    both(
      () => fs.rmdirSync(path),
      (c) => c.rmdir(path),
    ),
  unlink: (path: string) =>
    both(
      () => fs.unlinkSync(path),
      (c) => c.unlink(path),
    ),
  removeTree: (path: string) =>
    both(
      () => linuxRemoveTree(path),
      (c) => c.rm(path, { recursive: true }),
    ),
  rename: (from: string, to: string) =>
    both(
      () => fs.renameSync(from, to),
      (c) => c.rename(from, to),
    ),
  link: (from: string, to: string) =>
    both(
      () => fs.linkSync(from, to),
      (c) => c.link(from, to),
    ),
  symlink: (target: string, path: string) =>
    both(
      () => fs.symlinkSync(target, path),
      (c) => c.symlink(target, path),
    ),
  readlink: (path: string) =>
    both(
      () => fs.readlinkSync(path),
      async (c) => String(await c.readlink(path)),
    ),
  chmod: (path: string, mode: number) =>
    both(
      () => fs.chmodSync(path, mode),
      (c) => c.chmod(path, mode),
    ),
  chown: (path: string, uid: number | undefined, gid: number | undefined, followLink: boolean) =>
    both(
      () => (followLink ? fs.chownSync : fs.lchownSync)(path, uid ?? -1, gid ?? -1),
      (c) => c.chown(path, { uid, gid }, { followLink }),
    ),
  setTimes: (path: string, atime: number, mtime: number, followLink: boolean) =>
    both(
      () => {
        (followLink ? fs.utimesSync : fs.lutimesSync)(path, atime, mtime);
        return linuxStat(path, followLink).atimeNs;
      },
      async (c) => {
        const [atimeNs, mtimeNs] = [atime, mtime].map((seconds) => BigInt(seconds) * 10n ** 9n);
        await c.setTimes(path, { atimeNs, mtimeNs }, { followLink });
        return (await c.stat(path, { followLink })).atimeNs;
      },
    ),
  stat: (path: string, followLink: boolean) =>
    both(
      () => fromLinux(linuxStat(path, followLink)),
      async (c) => comparable(await c.stat(path, { followLink })),
    ),
  list: (path: string) =>
    both(
      () =>
        fs
          .readdirSync(path, { withFileTypes: true })
          .map((entry) => `${entry.name} ${typeOf(entry)}`)
          .sort(),
      async (c) =>
        (await Array.fromAsync(c.list(path))).map(({ name, type }) => `${name} ${type}`).sort(),
    ),
  listAttributes: (path: string) =>
    both(
      () => {
        const names = fs.readdirSync(path);
        // Attributes need search permission, even where there are no names.
        fs.lstatSync(`${path}/.`);
        return Object.fromEntries(
          names.map((name) => [name, fromLinux(linuxStat(`${path}/${name}`, false))]),
        );
      },
      async (c) => {
        const entries = await Array.fromAsync(c.list(path, { attributes: true }));
        return Object.fromEntries(
          entries.map(({ name, attributes }) => [name, comparable(attributes)]),
        );
      },
    ),
  readFile: (path: string) =>
    both(
      () => digest(fs.readFileSync(path)),
      async (c) => digest(await c.readFile(path)),
    ),
  writeFile: (path: string, seed: number, length: number, mode: number, exclusive: boolean) =>
    both(
      () => {
        const options = { read: false, write: true, create: true, truncate: true, exclusive, mode };
        withDescriptor(path, options, 0, (fd) => fs.writeSync(fd, noise(seed, length)));
      },
      (c) => c.writeFile(path, noise(seed, length), { mode, exclusive }),
    ),
  truncate: (path: string, size: number) =>
    both(
      () =>
        void withDescriptor(path, { read: false, write: true }, 0, (fd) =>
          fs.ftruncateSync(fd, size),
        ),
      (c) => c.truncate(path, size),
    ),
  read: (path: string, offset: number, length: number) =>
    onOpenFile(
      path,
      {},
      (fd) => {
        const bytes = Buffer.alloc(length);
        return digest(bytes.subarray(0, fs.readSync(fd, bytes, 0, length, offset)));
      },
      async (file) => digest(await file.read(offset, length)),
    ),
  write: (path: string, options: OpenOptions, seed: number, offset: number, length: number) =>
    onOpenFile(
      path,
      options,
      (fd) => void fs.writeSync(fd, noise(seed, length), 0, length, offset),
      (file) => file.write(offset, noise(seed, length)),
    ),
  append: (path: string, options: OpenOptions, seed: number, length: number) =>
    onOpenFile(
      path,
      options,
      (fd) => void fs.writeSync(fd, noise(seed, length)),
      (file) => file.append(noise(seed, length)),
      O_APPEND,
    ),
  setAcl: (kind: AclKind, file: File, text: string) =>
    both(['set_xattr', file, aclName(kind), encodeAcl(text).toString('hex'), 'any'], (_, walker) =>
      changeAcl(walker, kind, file as string, encodeAcl(text)),
    ),
  getAcl: (kind: AclKind, file: File) =>
    both(['get_xattr', file, aclName(kind)], (_, walker) => readAcl(walker, kind, file as string)),
  removeAcl: (kind: AclKind, file: File) =>
    both(['remove_xattr', file, aclName(kind)], (_, walker) =>
      changeAcl(walker, kind, file as string, null),
    ),
  setXattr: helper<[file: File, name: string, hex: string, flags: string]>('set_xattr'),
  getXattr: helper<[file: File, name: string]>('get_xattr'),
  removeXattr: helper<[file: File, name: string]>('remove_xattr'),
  renameWith: helper<[flags: string, from: string, to: string]>('rename'),
  fallocate: helper<[mode: string, file: File, ...Range]>('fallocate'),
  copyRange: helper<[from: File, offset: number, to: File, ...Range]>('copy_range'),
  hold: helper<Opening>('hold'),
  holdTmpfile: helper<Opening>('hold_tmpfile'),
  linkHeld: helper<[slot: number, path: string]>('link_held'),
  writeHeld: helper<[slot: number, seed: number, ...Range]>('write_held'),
  readHeld: helper<[slot: number, ...Range]>('read_held'),
  truncateHeld: helper<[slot: number, size: number]>('truncate_held'),
  statHeld: helper<[slot: number]>('stat_held'),
  release: helper<[slot: number]>('release'),
  releaseAll: helper<[]>('release_all'),
  sync: helper<[slot: number]>('sync'),
  describeHeld: helper<[slot: number]>('describe_held'),
  describeTree: helper<[root: string]>('describe_tree'),
};
