import type { Clock } from '../../core/environment.ts';

import type { AclChange } from '../../core/filesystem/permissions.ts';
import { HASH_END } from '../../core/filesystem/shards.ts';
import { MiB } from '../../core/limits.ts';
import type { Directory } from '../../core/protocol/index-operations.ts';
import {
  type DelegatedShard,
  type FileDetails,
  unpackDetails,
} from '../../core/protocol/journal-operations.ts';
import type { File } from '../../core/protocol/mds-operations.ts';
import type { Granted, Located } from '../../core/protocol/values.ts';
import type { Xattr } from '../../core/protocol/xattr-operations.ts';
import { NEVER_VALID, type Validity } from '../cluster/cache.ts';
import type { Batch, SealedBatch } from './batch.ts';
import { type LocalDirectory, type LocalEntry, LocalShard, textOf } from './local-directory.ts';
import { changeTimes, LocalFile, type NewFile, type TimeChanges } from './local-file.ts';

/** Small files' bytes stay after they are stored, up to this many in all, for reads and appends. */
const MAX_KEPT_BYTES = 32 * MiB;

export interface LocalName {
  shard: LocalShard;
  text: string;
}

/** The directory of an entry that is about to go, with its only shard. */
export interface Emptied {
  directory: LocalDirectory;
  shard: LocalShard;
}

interface Detailed {
  details: FileDetails;
  grant: Buffer;
  directory: number;
  lease: Validity;
}

/**
 * All that is delegated to a mount, with its changes. Each method makes one change and notes it in
 * the batch. The caller has checked that it can be made.
 */
export class LocalTree {
  readonly directories = new Map<number, LocalDirectory>();
  readonly files = new Map<number, LocalFile>();
  /** By directory. A delegation takes at most one of its shards in each slot. */
  readonly shards = new Map<number, LocalShard[]>();
  /** How many names were ever listed or added, which bounds its memory. */
  names = 0;
  readonly #clock: Clock;
  /** The files that came with their details, and have not gained or lost a name here since. */
  readonly #detailed = new Map<number, Detailed>();
  #keptBytes = 0;
  #lastNs = 0n;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  shard({ id, shard }: Pick<Located, 'id' | 'shard'>): LocalShard | undefined {
    return this.shards.get(id)?.find(({ at }) => at.shard === shard);
  }

  has(directory: number): boolean {
    return this.shards.has(directory) || this.directories.has(directory);
  }

  /** A file that it did not make, if what came with its shard still holds. */
  detailed(id: number): File | undefined {
    const known = this.#detailed.get(id);
    if (!known || known.lease.validUntil <= this.#clock.monotonicMs()) return undefined;
    const { grant, directory } = known;
    return { id, grant, directory, ...unpackDetails(known.details), target: null };
  }

  /** `lease` is the one on the files' details. */
  addShard(
    at: Omit<Located, 'grant'>,
    { contents, entries }: DelegatedShard,
    lease = NEVER_VALID,
  ): LocalShard {
    const shard = new LocalShard(at, contents);
    for (const [name, type, id, grant, details] of entries) {
      shard.entries.set(textOf(name), { type, id, grant });
      if (grant && details) this.#detailed.set(id, { details, grant, directory: at.id, lease });
    }
    this.shards.set(at.id, [...(this.shards.get(at.id) ?? []), shard]);
    this.names += entries.length;
    return shard;
  }

  /** Exact for a directory that this journal made. */
  isWithin(directory: number, ancestor: number): boolean {
    let at: number | undefined = directory;
    while (at !== undefined && at !== ancestor) at = this.directories.get(at)?.parent;
    return at === ancestor;
  }

  makeFile(batch: Batch, name: LocalName, granted: Granted, made: NewFile): LocalFile {
    const nowNs = this.#stamp();
    const file = new LocalFile(granted, name.shard.at.id, made, nowNs);
    this.files.set(file.id, file);
    batch.file(file).data = made.data.length > 0;
    batch.weighData(undefined, made.data);
    this.#set(batch, name, { type: made.type, ...granted }, nowNs);
    return file;
  }

  makeDirectory(
    batch: Batch,
    name: LocalName,
    made: Omit<Directory, 'ctimeNs'>,
    slot: number,
  ): LocalDirectory {
    const { id } = made;
    const nowNs = this.#stamp();
    const directory = { row: { ...made, ctimeNs: nowNs }, xattrs: [], parent: name.shard.at.id };
    const times = { atimeNs: nowNs, mtimeNs: nowNs, ctimeNs: nowNs };
    const contents = { entries: 0, subdirectories: 0, end: HASH_END, ...times };
    this.directories.set(id, directory);
    batch.directory(directory);
    batch.shard(this.addShard({ id, shard: 0, slot }, { contents, entries: [] })).fate = 'made';
    this.#set(batch, name, { type: 'directory', id }, nowNs);
    return directory;
  }

  link(batch: Batch, name: LocalName, file: LocalFile): void {
    const entry = { type: file.state.type, id: file.id, grant: file.grant };
    const nowNs = this.#stamp();
    this.#changeLinks(batch, entry, 1, nowNs);
    this.#set(batch, name, entry, nowNs);
  }

  remove(batch: Batch, name: LocalName, emptied: Emptied | undefined): void {
    const nowNs = this.#stamp();
    this.#release(batch, name, emptied, nowNs);
    this.#set(batch, name, undefined, nowNs);
  }

  /** A directory that moves must be one that this journal made. */
  rename(batch: Batch, from: LocalName, to: LocalName, emptied: Emptied | undefined): void {
    const entry = from.shard.entries.get(from.text) as LocalEntry;
    const nowNs = this.#stamp();
    this.#release(batch, to, emptied, nowNs);
    this.#set(batch, from, undefined, nowNs);
    this.#move(batch, entry, to, nowNs);
  }

  /** Both names must exist, and a directory must be one that this journal made. */
  exchange(batch: Batch, from: LocalName, to: LocalName): void {
    const source = from.shard.entries.get(from.text) as LocalEntry;
    const target = to.shard.entries.get(to.text) as LocalEntry;
    const nowNs = this.#stamp();
    this.#move(batch, source, to, nowNs);
    this.#move(batch, target, from, nowNs);
  }

  changeDirectory(batch: Batch, directory: LocalDirectory, change: Partial<Directory>): void {
    batch.directory(directory);
    directory.row = { ...directory.row, ...change, ctimeNs: this.#stamp() };
  }

  setDirectoryXattrs(batch: Batch, directory: LocalDirectory, xattrs: Xattr[]): void {
    const changed = batch.directory(directory);
    batch.weighXattrs(xattrs, { replacesStored: !changed.xattrs && directory.xattrs.length > 0 });
    changed.xattrs = true;
    directory.xattrs = xattrs;
    this.changeDirectory(batch, directory, { hasXattrs: xattrs.length > 0 });
  }

  setShardTimes(batch: Batch, shard: LocalShard, changes: TimeChanges): void {
    batch.shard(shard);
    shard.contents = { ...shard.contents };
    changeTimes(shard.contents, changes, this.#stamp());
  }

  setFileAttributes(
    batch: Batch,
    file: LocalFile,
    change: Parameters<LocalFile['setAttributes']>[0],
  ): void {
    batch.file(file);
    file.setAttributes(change, this.#stamp());
  }

  setFileAcl(batch: Batch, file: LocalFile, change: AclChange): void {
    file.setAcl(change, this.#stamp());
    batch.file(file);
  }

  setFileXattrs(batch: Batch, file: LocalFile, xattrs: Xattr[]): void {
    const changed = batch.file(file);
    batch.weighXattrs(xattrs, { replacesStored: !changed.xattrs && file.xattrs.length > 0 });
    changed.xattrs = true;
    file.xattrs = xattrs;
    file.state.ctimeNs = this.#stamp();
  }

  setData(batch: Batch, file: LocalFile, data: Buffer): void {
    batch.file(file).data = true;
    batch.weighData(file.data, data);
    file.setData(data, this.#stamp());
  }

  append(batch: Batch, file: LocalFile, data: Buffer): void {
    batch.file(file);
    batch.weighAppend(data);
    file.append(data, this.#stamp());
  }

  /** Frees the bytes that the servers now have, but for those that are kept. */
  stored({ contents }: SealedBatch): void {
    for (const { file, journaled, data } of contents) {
      if (file.data !== data || file.state.type !== 'file') continue;
      if (journaled.data && this.#keptBytes < MAX_KEPT_BYTES) this.#keptBytes += data.length;
      else file.dropData();
    }
  }

  /** The clock has milliseconds, and whoever compares times must still see each change. */
  #stamp(): bigint {
    const nowNs = BigInt(Math.floor(this.#clock.wallMs())) * 1_000_000n;
    this.#lastNs = nowNs > this.#lastNs ? nowNs : this.#lastNs + 1n;
    return this.#lastNs;
  }

  #set(
    batch: Batch,
    { shard, text }: LocalName,
    entry: LocalEntry | undefined,
    nowNs: bigint,
  ): void {
    batch.entry(shard, text);
    shard.set(text, entry, nowNs);
    if (entry) this.names++;
  }

  /** Its old name is the caller's to change. */
  #move(batch: Batch, entry: LocalEntry, to: LocalName, nowNs: bigint): void {
    this.#set(batch, to, entry, nowNs);
    if (entry.type !== 'directory') {
      this.#changeLinks(batch, entry, 0, nowNs);
      return;
    }
    const directory = this.directories.get(entry.id) as LocalDirectory;
    directory.parent = to.shard.at.id;
    this.changeDirectory(batch, directory, {});
  }

  /** Lets go of what a name leads to, if anything. */
  #release(batch: Batch, name: LocalName, emptied: Emptied | undefined, nowNs: bigint): void {
    const entry = name.shard.entries.get(name.text);
    if (emptied) {
      const { id } = emptied.directory.row;
      batch.removeDirectory(emptied.directory, emptied.shard);
      this.directories.delete(id);
      this.shards.delete(id);
    } else if (entry) this.#changeLinks(batch, entry, -1, nowNs);
  }

  /** For any other file than ours, the servers work that out from the entries. */
  #changeLinks(batch: Batch, { id }: LocalEntry, by: number, nowNs: bigint): void {
    batch.touchedFiles.add(id);
    this.#detailed.delete(id);
    const file = this.files.get(id);
    if (!file) return;
    batch.file(file);
    file.nlink += by;
    file.state.ctimeNs = nowNs;
    // A server may delete it at any time now, so no later batch may rely on it.
    if (file.nlink === 0) this.files.delete(id);
  }
}
