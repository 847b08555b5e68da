import type { Failure } from '../../core/errors.ts';
import type { Ownership } from '../../core/filesystem/permissions.ts';
import type { Sharded } from '../../core/filesystem/shards.ts';
import type { DirectoryContents, Extent } from '../../core/protocol/mds-operations.ts';
import type { Lock } from '../../core/protocol/session-operations.ts';
import type { EntryType, Times } from '../../core/protocol/values.ts';

// What rows hold, as the code sees it. rows.ts says under which keys and in which layout they are
// stored.

/** A shard of a directory, and the slot that it is in. */
export interface ShardAddress {
  directory: number;
  shard: number;
  slot: number;
}

export interface Entry {
  type: EntryType;
  id: number;
}

/** A slot answers for a shard's range of names exactly as long as it has its header. */
export type Header = DirectoryContents;

/** Anything but a directory. A symbolic link's target is its inline data. */
export interface FileRecord extends Omit<Ownership, 'defaultAcl'>, Times {
  type: EntryType;
  nlink: number;
  size: number;
  version: number;
  inlineBytes: number;
  /** False if it has never had an extent, which spares small files every search for one. */
  chunked: boolean;
  extentBytes: number;
  device: number;
  hasXattrs: boolean;
  volume: number;
  /** What its volume's count has for it. */
  chargedBytes: number;
  /** It was made without a name and has had none since, so it may be linked without any links. */
  awaitsName?: true | undefined;
}

export interface DirectoryRow extends Ownership, Sharded {
  ctimeNs: bigint;
  volume: number;
  hasXattrs: boolean;
}

/** Where a directory is. */
export interface Place {
  parent: number;
  name: Buffer;
}

/** An extent without its start, which follows from its key. */
export type ExtentValue = Omit<Extent, 'start'>;

export interface Upload {
  /**
   * Null once it is abandoned. The row then stays until it expires, in case the bytes arrive late.
   */
  file: number | null;
  expiresMs: number;
  /** Null if the server itself uploads it. */
  session: string | null;
}

export type Spread = [firstWindow: number, lastWindow: number];

export interface LiveChunk {
  file: number;
  size: number;
  /** How many of its bytes the file's extents still use. */
  liveBytes: number;
  /**
   * If it was given several extents, and their windows have not been marked for it since. From
   * feature level 4.
   */
  spread?: Spread;
}

export interface StagedChunk {
  file: number;
  /** Where it was written. Whatever is left of it still lies there. */
  start: number;
  data: Buffer;
}

export interface Staging {
  /** The weight of the slot's staged chunks. */
  bytes: number;
  drainAtMs: number;
}

export interface KeptChunk {
  /** The stamp of the change that took its last byte out of its file. */
  diedMs: number;
  size: number;
}

export interface HeldLock extends Lock {
  session: string;
}

export interface Delegation {
  session: string;
  shard: number;
  usedAtMs: number;
  /** Set aside for new files. A journal has its own, in its `JournalRow`. */
  ids: number[];
}

/** What a slot has set aside for a mount's journal. */
export interface JournalRow {
  volume: number;
  /** Of the slot's counter: for directories in the index, and for files on an MDS. */
  numbers: [first: number, end: number][];
  /** What its files may still store here. */
  bytes: number;
}

export interface VolumeCount {
  bytes: number;
  files: number;
}

/** When each last succeeded, or 0. */
export interface Successes {
  checkpointMs: number;
  backupMs: number;
}

/** The outcome of a write, for its retries. */
export interface Remembered {
  atMs: number;
  failure: Failure | null;
  result: unknown;
}

export interface BlobRow {
  size: number;
  /** A CRC-32 for each block. */
  checksums: number[];
}

/** Where one OSD has the bytes of a chunk. */
export interface ChunkPlace {
  slot: number;
  chunk: number;
  segment: number;
  offset: number;
  length: number;
}

/**
 * A point in a slot's history. `chain` is a running checksum of its entries, so equal positions
 * mean equal pasts.
 */
export interface Position {
  sequence: number;
  chain: number;
}

export interface Usage {
  entries: number;
  bytes: number;
}

export interface CopyState extends Position {
  complete: boolean;
  verifiedEpoch: number;
  /** Each entry comes with the chain as it was before it. */
  tail: [previousChain: number, entry: Buffer][];
}

export interface SlotSnapshot {
  number: number;
  /**
   * While it is being read, the undo rows stamped after this stay. Null for a checkpoint, which
   * needs only chunks.
   */
  fromMs: number | null;
  /**
   * Its time, and the first id that the slot had not given out by then. Null until it is sealed.
   */
  cut: { atMs: number; nextId: number } | null;
}

export interface History {
  /** No change is stamped later, and none that is yet to be decided will be stamped earlier. */
  clockMs: number;
  /** The slot can be read as of this time or any later. Null while no undo rows are written. */
  sinceMs: number | null;
  snapshots: SlotSnapshot[];
  undoBytes: number;
  /** Of the chunks that only the past refers to. */
  chunkBytes: number;
  /**
   * Raised whenever rows may have become needless; `swept` is its value when they were last looked
   * through.
   */
  revision: number;
  swept: number;
  /** After an accepted loss: `unknown` until the slot has learnt which checkpoints there are. */
  loss: 'unknown' | 'predates checkpoints' | null;
  /** While it is set, the slot serves nothing but its rebuild. */
  rebuild: { counter: number; cleared: boolean } | null;
}
