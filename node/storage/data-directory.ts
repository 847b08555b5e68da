import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import {
  access,
  type FileHandle,
  mkdir,
  open,
  readFile,
  rename,
  rm,
  statfs,
} from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { open as openLmdb, type RootDatabase } from 'lmdb';
import { INITIAL_LEVEL, SUPPORTED_LEVEL } from '../../core/cluster/feature-level.ts';
import type { Role } from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import { MiB } from '../../core/limits.ts';
import { lockDirectory } from '../../core/system/directory-lock.ts';
import { syncDirectory, writeFileDurably } from '../../core/system/durable-file.ts';
import { unlessMissing } from '../../core/system/unless-missing.ts';
import type { Row } from '../schema/keys.ts';
import type { Database, Disk, LogFile } from './disk.ts';
import { ChunkFiles, freeBytesOf } from './files/chunk-files.ts';
import { SegmentDirectory } from './files/segment-directory.ts';
import { rebuildDatabase } from './rebuild.ts';

const IDENTITY_FILE = 'member.json';
const DATABASE_FILE = 'rows.mdb';
const REBUILD_FILE = 'rebuild';
const LOG_FILES = ['log.0', 'log.1'] as const;
const LOG_GROWTH_BYTES = MiB;

export interface DataDirectory extends Disk {
  /** Has the database rebuilt when the directory is next opened. */
  requestRebuild(): Promise<void>;
  close(): Promise<void>;
}

interface Identity {
  /**
   * Covers everything in the directory: the log, the rows and the chunks. It is the feature
   * level that the server has recorded. This field is the one that the first release checks, so
   * that release too refuses a directory of a later level.
   */
  format: number;
  role: Role;
  member: string;
}

function writeIdentity(directory: string, identity: Identity): Promise<void> {
  return writeFileDurably(join(directory, IDENTITY_FILE), `${JSON.stringify(identity)}\n`, 0o660);
}

/** Undefined for a directory that has never been a member's. */
async function readIdentity(directory: string, role: Role): Promise<Identity | undefined> {
  const refuse = (cause: string): DirPathError =>
    new DirPathError('EINVAL', `${directory} ${cause}`);
  const text = await unlessMissing(readFile(join(directory, IDENTITY_FILE), 'utf8'));
  if (text === undefined) {
    const log = await unlessMissing(readFile(join(directory, LOG_FILES[0])));
    if (log?.length)
      throw refuse(`holds data but no ${IDENTITY_FILE}; restore that file, or empty the directory`);
    return undefined;
  }
  let identity: { format?: unknown; role?: unknown; member?: unknown };
  try {
    identity = { ...JSON.parse(text) };
  } catch {
    throw refuse(`has an unreadable ${IDENTITY_FILE}; restore that file, or empty the directory`);
  }
  const { format } = identity;
  if (typeof format !== 'number' || !Number.isInteger(format) || format < INITIAL_LEVEL)
    throw refuse(`has no data format in ${IDENTITY_FILE}; restore that file`);
  if (format > SUPPORTED_LEVEL) {
    throw refuse(
      `has data format ${format}, and this release reads up to ${SUPPORTED_LEVEL}; run a release that supports feature level ${format}`,
    );
  }
  if (identity.role !== role)
    throw refuse(`belongs to an ${identity.role} server; choose another directory`);
  if (typeof identity.member !== 'string')
    throw refuse(`has no member id in ${IDENTITY_FILE}; restore that file`);
  // With these gone the member would come back under its old id, without the writes it
  // acknowledged.
  for (const name of [DATABASE_FILE, ...LOG_FILES]) {
    await access(join(directory, name)).catch(() => {
      throw refuse(`has lost ${name}; empty the directory, and the server joins as a new member`);
    });
  }
  return { format, role, member: identity.member };
}

/** The file never shrinks, so this is where the space of deleted rows goes. */
function unusedBytes(lmdb: RootDatabase<Buffer, Buffer>): number {
  type Tree = Record<'treeBranchPageCount' | 'treeLeafPageCount' | 'overflowPages', number>;
  const stats = lmdb.getStats() as Tree & { free: Tree; pageSize: number; lastPageNumber: number };
  const pagesOf = (tree: Tree): number =>
    tree.treeBranchPageCount + tree.treeLeafPageCount + tree.overflowPages;
  return (
    Math.max(0, stats.lastPageNumber - 1 - pagesOf(stats) - pagesOf(stats.free)) * stats.pageSize
  );
}

function adaptDatabase(lmdb: RootDatabase<Buffer, Buffer>): Database {
  const binary = (key: string): Buffer => Buffer.from(key, 'latin1');
  const toRow = ({ key, value }: { key: Buffer; value: Buffer }): Row => [
    key.toString('latin1'),
    value,
  ];
  return {
    get(key) {
      // It gives its own buffer, with `length` set to the value's. A copy from Node's pool is
      // cheaper than its own.
      const shared = lmdb.getBinaryFast(binary(key));
      if (!shared) return undefined;
      const value = Buffer.allocUnsafe(shared.length);
      value.set(new Uint8Array(shared.buffer, shared.byteOffset, shared.length));
      return value;
    },
    *from(key) {
      for (const row of lmdb.getRange({ start: binary(key) })) yield toRow(row);
    },
    *backFrom(key) {
      for (const row of lmdb.getRange({ start: binary(key), reverse: true })) yield toRow(row);
    },
    async write(effects) {
      await lmdb.batch(() => {
        for (const [key, value] of effects)
          void (value ? lmdb.put(binary(key), value) : lmdb.remove(binary(key)));
      });
      lmdb.resetReadTxn();
    },
  };
}

function openDatabase(path: string): RootDatabase<Buffer, Buffer> {
  return openLmdb<Buffer, Buffer>(path, {
    keyEncoding: 'binary',
    encoding: 'binary',
    // A flush frees its part of the log, so a commit must mean "on disk".
    overlappingSync: false,
  });
}

/** A crash at any point leaves the request, so the work is only done again. */
async function rebuildIfRequested(directory: string): Promise<void> {
  if (!(await unlessMissing(readFile(join(directory, REBUILD_FILE))))) return;
  const path = join(directory, DATABASE_FILE);
  const freshPath = join(directory, `fresh-${DATABASE_FILE}`);
  await rm(freshPath, { force: true });
  const damaged = openDatabase(path);
  const fresh = openDatabase(freshPath);
  await rebuildDatabase(adaptDatabase(damaged), adaptDatabase(fresh)).finally(() =>
    Promise.all([damaged.close(), fresh.close()]),
  );
  await rename(freshPath, path);
  await syncDirectory(directory);
  for (const leftover of [`${freshPath}-lock`, join(directory, REBUILD_FILE)])
    await rm(leftover, { force: true });
  await syncDirectory(directory);
}

async function adaptLogFile(handle: FileHandle): Promise<LogFile> {
  let { size } = await handle.stat();
  return {
    read: () => handle.readFile(),
    async write(position, bytes) {
      // Writing zeros ahead spares the writes that follow a sync of the file's size and block map.
      const grows = position + bytes.length > size;
      const padded = grows ? Buffer.concat([bytes], bytes.length + LOG_GROWTH_BYTES) : bytes;
      for (let at = 0; at < padded.length; ) {
        at += (await handle.write(padded, at, padded.length - at, position + at)).bytesWritten;
      }
      size = Math.max(size, position + padded.length);
    },
  };
}

/** Locks the directory, and makes it a new member's if it is empty. */
export async function openDataDirectory(directory: string, role: Role): Promise<DataDirectory> {
  await mkdir(directory, { recursive: true, mode: 0o700 });
  const unlock = await lockDirectory(directory);
  const found = await readIdentity(directory, role).catch(async (error) => {
    await unlock();
    throw error;
  });
  const openLog = (name: string): Promise<FileHandle> =>
    open(join(directory, name), constants.O_RDWR | constants.O_CREAT | constants.O_DSYNC, 0o660);
  const logs = [await openLog(LOG_FILES[0]), await openLog(LOG_FILES[1])] as const;
  await rebuildIfRequested(directory);
  const lmdb = openDatabase(join(directory, DATABASE_FILE));
  const blobFiles = await ChunkFiles.open(join(directory, 'chunks'));
  const segmentFiles = new SegmentDirectory(join(directory, 'segments'));
  let identity = found ?? { format: INITIAL_LEVEL, role, member: randomBytes(8).toString('hex') };
  if (!found) {
    await syncDirectory(directory);
    await writeIdentity(directory, identity);
    await syncDirectory(dirname(directory));
  }
  return {
    member: identity.member,
    get level() {
      return identity.format;
    },
    async recordLevel(level) {
      const raised = { ...identity, format: level };
      await writeIdentity(directory, raised);
      identity = raised;
    },
    database: adaptDatabase(lmdb),
    logFiles: [await adaptLogFile(logs[0]), await adaptLogFile(logs[1])],
    blobFiles,
    segmentFiles,
    async space() {
      const stats = await statfs(directory);
      const freeBytes = freeBytesOf(stats, { countsInodes: blobFiles.mayHoldFiles });
      const reusableBytes = role === 'osd' ? 0 : unusedBytes(lmdb);
      return { totalBytes: stats.blocks * stats.bsize, freeBytes, reusableBytes };
    },
    requestRebuild: () => writeFileDurably(join(directory, REBUILD_FILE), '', 0o660),
    async close() {
      await Promise.all([lmdb.close(), segmentFiles.close(), ...logs.map((log) => log.close())]);
      await unlock();
    },
  };
}
