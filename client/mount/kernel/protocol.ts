// The numbers of the kernel's FUSE protocol, as in <linux/fuse.h>. Its structures are read and
// written little-endian.

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 39;
/** Linux 4.20, from which on every structure used here has its present size. */
export const OLDEST_MINOR_VERSION = 28;

export const ROOT_NODE = 1n;
export const MAX_WRITE_BYTES = 1024 * 1024;

export const OPCODES = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  setattr: 4,
  readlink: 5,
  symlink: 6,
  mknod: 8,
  mkdir: 9,
  unlink: 10,
  rmdir: 11,
  rename: 12,
  link: 13,
  open: 14,
  read: 15,
  write: 16,
  statfs: 17,
  release: 18,
  fsync: 20,
  setxattr: 21,
  getxattr: 22,
  listxattr: 23,
  removexattr: 24,
  flush: 25,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  fsyncdir: 30,
  getlk: 31,
  setlk: 32,
  setlkw: 33,
  create: 35,
  interrupt: 36,
  batchForget: 42,
  fallocate: 43,
  readdirplus: 44,
  rename2: 45,
  lseek: 46,
  copyFileRange: 47,
  tmpfile: 51,
} as const;

/** By their bit in the flags of `init`. */
export const FEATURES = {
  asyncRead: 0,
  posixLocks: 1,
  bigWrites: 5,
  /** We apply the umask, since under a default ACL none applies. */
  leaveUmask: 6,
  flockLocks: 10,
  /**
   * Before a read from its page cache, the kernel checks the attributes, and drops the pages if
   * they have changed.
   */
  autoInvalidateData: 12,
  /** A listing can answer its names' lookups too. */
  readdirplus: 13,
  parallelDirectoryOperations: 18,
  /**
   * The kernel checks ACLs, and we do the rest. It is agreed at every feature level, which can rise
   * while the mount lasts.
   */
  posixAcls: 20,
  maxPages: 22,
  cacheSymlinks: 23,
  /**
   * We clear setuid and setgid bits, which spares each write a request for `security.capability`.
   */
  killPrivileges: 28,
  /** Setting an ACL says whether the caller may keep the setgid bit. */
  extendedSetxattr: 29,
  moreFlags: 30,
  /**
   * A name can be expired without being unhashed, which would detach the mounts and working
   * directories below it.
   */
  expireOnly: 35,
  mapDirectFiles: 36,
  /**
   * A bind of the mount may map ids, as that of a pod with its own user namespace does. The kernel
   * does all the mapping, and needs `default_permissions` for it. From then on only requests that
   * make an inode have a user and a group, even if nothing is mapped.
   */
  idMapping: 40,
} as const;

export type Feature = keyof typeof FEATURES;

export const FILE_TYPES = {
  fifo: 0o010000,
  characterDevice: 0o020000,
  directory: 0o040000,
  blockDevice: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
} as const;

export const TYPE_MASK = 0o170000;
export const PERMISSION_MASK = 0o7777;
