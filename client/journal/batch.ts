import { homeSlotOf } from '../../core/filesystem/placement.ts';
import { INLINE_BYTES, MiB } from '../../core/limits.ts';
import {
  type JournalBatch,
  type JournaledDirectory,
  type JournaledFile,
  type JournaledShard,
  MAX_BATCH_INLINE_BYTES,
  MAX_BATCH_ITEMS,
  namesIn,
} from '../../core/protocol/journal-operations.ts';
import {
  bytesOfXattrs,
  MAX_XATTR_BYTES,
  type Xattr,
} from '../../core/protocol/xattr-operations.ts';
import {
  type LocalDirectory,
  type LocalEntry,
  type LocalShard,
  nameOf,
} from './local-directory.ts';
import type { LocalFile } from './local-file.ts';

const MAX_CHUNK_BYTES = 16 * MiB;

interface ShardChanges {
  fate: JournaledShard['fate'];
  /** By each name that was changed: what it led to when the batch began. */
  before: Map<string, LocalEntry | undefined>;
}

interface NodeChanges {
  data: boolean;
  xattrs: boolean;
}

/** A file's bytes in a batch. Unless they are inline, `journaled` gets a chunk for them. */
export interface Contents {
  file: LocalFile;
  journaled: JournaledFile;
  data: Buffer;
  /** Unless they are all that it has. */
  appendedAt?: number;
}

/** What a batch stores. Later changes do not reach it. */
export interface SealedBatch {
  changes: Omit<JournalBatch, 'session'>;
  contents: Contents[];
  /** The ids of all that it touches. */
  files: Set<number>;
  directories: Set<number>;
}

const isSame = (a: LocalEntry | undefined, b: LocalEntry | undefined): boolean =>
  a?.id === b?.id && a?.type === b?.type;

/**
 * Notes what has changed since the batch before, and not how. Sealing reads the state of all that,
 * at one instant between two changes. So a file that is made, written, renamed and given its times
 * is sent once, and a batch leads from one state that the program saw to another.
 */
export class Batch {
  /** Also those that only gained or lost a name. */
  readonly touchedFiles = new Set<number>();
  readonly #shards = new Map<LocalShard, ShardChanges>();
  readonly #files = new Map<LocalFile, NodeChanges>();
  readonly #directories = new Map<LocalDirectory, NodeChanges>();
  /** These three only grow, so they can overstate what is sealed. */
  #items = 0;
  #inlineBytes = 0;
  #chunkBytes = 0;

  get isEmpty(): boolean {
    return this.#items === 0;
  }

  /** At half the servers' limits, which leaves room for any one change and for all items' ACLs. */
  get isFull(): boolean {
    return (
      this.#items >= MAX_BATCH_ITEMS / 2 ||
      this.#inlineBytes >= MAX_BATCH_INLINE_BYTES / 2 ||
      this.#chunkBytes >= MAX_CHUNK_BYTES
    );
  }

  shard(shard: LocalShard): ShardChanges {
    return this.#noted(this.#shards, shard, () => ({ fate: 'kept', before: new Map() }));
  }

  /** Call it before the entry changes. */
  entry(shard: LocalShard, text: string): void {
    this.#noted(this.shard(shard).before, text, () => shard.entries.get(text));
  }

  file(file: LocalFile): NodeChanges {
    this.touchedFiles.add(file.id);
    return this.#noted(this.#files, file, () => ({ data: false, xattrs: false }));
  }

  directory(directory: LocalDirectory): NodeChanges {
    return this.#noted(this.#directories, directory, () => ({ data: false, xattrs: false }));
  }

  /** What is replaced counts too, since a slot that keeps history writes that as well. */
  weighData(before: Buffer | undefined, after: Buffer): void {
    this.#inlineBytes += Math.min(before?.length ?? 0, INLINE_BYTES);
    if (after.length <= INLINE_BYTES) this.#inlineBytes += after.length;
    else this.#chunkBytes += after.length;
  }

  weighAppend(data: Buffer): void {
    this.#chunkBytes += data.length;
  }

  /** The servers know only whether a file had any, and count the most that it could have had. */
  weighXattrs(after: Xattr[], { replacesStored }: { replacesStored: boolean }): void {
    this.#inlineBytes += bytesOfXattrs(after) + (replacesStored ? MAX_XATTR_BYTES : 0);
  }

  removeDirectory(directory: LocalDirectory, shard: LocalShard): void {
    this.#directories.delete(directory);
    this.weighXattrs([], { replacesStored: directory.xattrs.length > 0 });
    const changes = this.shard(shard);
    if (changes.fate === 'made') this.#shards.delete(shard);
    else changes.fate = 'removed';
  }

  /**
   * A file that came and went within the batch is left out, unless someone may still ask for it.
   */
  seal(isInUse: (file: number) => boolean): SealedBatch {
    const contents: Contents[] = [];
    const files = [...this.#files]
      .filter(([{ id, nlink, sealedNs }]) => nlink > 0 || sealedNs !== null || isInUse(id))
      .map(([file, changed]) => sealFile(file, changed, contents));
    const staying = new Set(files.map(({ id }) => id));
    for (const [{ entries }, { before }] of this.#shards)
      for (const text of before.keys()) {
        const entry = entries.get(text);
        if (entry && entry.type !== 'directory') staying.add(entry.id);
      }
    const shards = Array.from(this.#shards, ([shard, changes]) =>
      sealShard(shard, changes, staying),
    );
    const directories = Array.from(this.#directories, ([directory, changed]) =>
      sealDirectory(directory, changed),
    );
    return {
      changes: {
        shards: shards.sort((a, b) => namesIn(b) - namesIn(a)),
        files,
        directories,
      },
      contents,
      files: this.touchedFiles,
      directories: new Set([
        ...shards.map(({ directory }) => directory),
        ...directories.map(({ id }) => id),
      ]),
    };
  }

  #noted<Key, Value>(notes: Map<Key, Value>, key: Key, first: () => Value): Value {
    if (!notes.has(key)) {
      notes.set(key, first());
      this.#items++;
    }
    return notes.get(key) as Value;
  }
}

function sealFile(file: LocalFile, changed: NodeChanges, contents: Contents[]): JournaledFile {
  const journaled: JournaledFile = { id: file.id, ...file.state, replaces: file.sealedNs };
  file.sealedNs = file.state.ctimeNs;
  if (changed.xattrs) journaled.xattrs = file.xattrs;
  if (file.hasTail) {
    contents.push({ file, journaled, ...file.takeTail() });
  } else if (changed.data) {
    const data = file.data as Buffer;
    file.chunked = data.length > INLINE_BYTES;
    if (!file.chunked) journaled.data = data;
    contents.push({ file, journaled, data });
  }
  return journaled;
}

/** `staying` has the files whose state or new name is in the batch. */
function sealShard(
  shard: LocalShard,
  { fate, before }: ShardChanges,
  staying: Set<number>,
): JournaledShard {
  const { id, ...at } = shard.at;
  const { atimeNs, mtimeNs, ctimeNs } = shard.contents;
  const entries: JournaledShard['entries'] = [];
  const unlinked: Buffer[] = [];
  const onlyLosesName = ({ type, id }: LocalEntry): boolean =>
    type !== 'directory' && homeSlotOf(id) === at.slot && !staying.has(id);
  for (const [text, earlier] of before) {
    const now = shard.entries.get(text);
    if (isSame(earlier, now)) continue;
    if (!now && earlier && onlyLosesName(earlier)) unlinked.push(nameOf(text));
    else entries.push({ name: nameOf(text), entry: now ? { type: now.type, id: now.id } : null });
  }
  return { directory: id, ...at, atimeNs, mtimeNs, ctimeNs, fate, entries, unlinked };
}

function sealDirectory({ row, xattrs }: LocalDirectory, changed: NodeChanges): JournaledDirectory {
  const { id, uid, gid, mode, acl, defaultAcl, ctimeNs } = row;
  return { id, uid, gid, mode, acl, defaultAcl, ctimeNs, ...(changed.xattrs && { xattrs }) };
}
