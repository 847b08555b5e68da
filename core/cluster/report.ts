import type { Role, Versions } from './table.ts';

/** What a server tells the operator and `dirpath status` about itself. */
export interface Report {
  member: string;
  role: Role;
  pid: number;
  /** The id of the cluster in its stored tables; null on a volume that never had one. */
  cluster: string | null;
  /** The tables it has stored and acts on. */
  versions: Versions;
  /** Fingerprints of the generations that it accepts, and of its records of created keys. */
  keyring?: string;
  keyRecords?: string;
  /**
   * It got SIGTERM, and waits a few seconds to be taken out of the slots that have another in-sync
   * copy.
   */
  stopping: boolean;
  disk: DiskReport;
  /** Members of its tier that have not answered its heartbeats for longer than a lease. */
  unreachable: string[];
  /** One for each slot that its table makes it the primary of. */
  primaries: PrimaryReport[];
  /** The same for as long as `primaries` is. */
  edition?: string;
  /** The joining copies that it has begun to send to. */
  fills: FillReport[];
  /**
   * Data it still has for slots that no longer name it. It is deleted once the slot has all its
   * copies.
   */
  leftovers: Leftover[];
  /**
   * Copies that cannot be trusted, its own or a backup's. Listing one as joining again heals it.
   */
  damaged: Damage[];
  /**
   * Over all its copies: directories on the index, directory entries on an MDS, chunks on an OSD.
   */
  entries: number;
  bytes: number;
  load: LoadReport;
  history?: HistoryReport;
  /** The first release sends none. */
  levels?: ServerLevels;
}

/** See feature-level.ts. */
export interface ServerLevels {
  /** The highest that its code has. */
  supported: number;
  /** Code below this level refuses to start on its volume. */
  recorded: number;
  /** The feature level in the table of its tier. */
  feature: number;
}

/** Of the slots that it leads. */
export interface HistoryReport {
  /** Undo rows. */
  metadataBytes: number;
  /** Chunks that only the past or a checkpoint refers to. */
  chunkBytes: number;
  /** Those that are being rebuilt, and those that lost data after the last checkpoint. */
  closedSlots: number;
  lostSlots: number;
}

export interface LoadReport {
  /**
   * All of them, those answered as a reader too. Smoothed over about 1.5 s, like the slots' rates.
   */
  requestsPerSecond: number;
  queueDelayMs: number;
  /** Of the slots that it leads or led a moment ago. Idle ones are left out. */
  slots: [slot: number, requestsPerSecond: number][];
  /**
   * Its busiest shards, and the largest of those that were written in about the last minute.
   * Renewed twice a second.
   */
  shards: ShardHeat[];
}

/** Requests per second over about 1, 4 and 16 s. */
export type Rates = [short: number, medium: number, long: number];

export interface ShardHeat {
  directory: number;
  /** The start of its range. Null for requests to the files that were found in the directory. */
  shard: number | null;
  slot: number;
  /** It answered these as a reader, not as the primary. No request is counted twice. */
  asReader: boolean;
  reads: Rates;
  writes: Rates;
  /**
   * From 0 to 1: how much of the latest reads asked for what this server was asked a few seconds
   * before.
   */
  repeatedPart: number;
  /** As of its last write; null if none was seen, or if the shard had gone by then. */
  entries: number | null;
}

export interface DiskReport {
  totalBytes: number;
  freeBytes: number;
  /** With less than this free, the disk is full. */
  reserveBytes: number;
  /** Its slots refuse writes that take space, and it accepts no new copy. */
  full: boolean;
}

export interface PrimaryReport {
  slot: number;
  epoch: number;
  /** Every copy named in this epoch has answered, and the in-sync ones agree. */
  serving: boolean;
  /** Joining copies that hold every acknowledged write for as long as this epoch lasts. */
  verified: string[];
  entries: number;
  bytes: number;
}

export interface FillReport {
  slot: number;
  epoch: number;
  /** In the present attempt, so one that keeps failing does not look like progress. */
  sentBytes: number;
}

export interface Leftover {
  slot: number;
  /** How many writes of the slot's history it holds; 0 for a partial copy. */
  sequence: number;
}

export interface Damage {
  slot: number;
  epoch: number;
  member: string;
  reason: string;
}
