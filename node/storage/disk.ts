import type { Effect, Row } from '../schema/keys.ts';

/**
 * What a server needs of its data directory. The simulation has one that loses what was not made
 * durable.
 */
export interface Disk {
  readonly member: string;
  /** Code that does not support this feature level refuses to start here. */
  readonly level: number;
  /** Durable once it resolves, and `level` changes only then. */
  recordLevel(level: number): Promise<void>;
  readonly database: Database;
  readonly logFiles: readonly [LogFile, LogFile];
  readonly blobFiles: BlobFiles;
  readonly segmentFiles: SegmentFiles;
  /** `reusableBytes` is not free to the file system, but new rows go there first. */
  space(): Promise<{ totalBytes: number; freeBytes: number; reusableBytes?: number }>;
}

export interface Database {
  get(key: string): Buffer | undefined;
  /** The rows from `key` on, in order. */
  from(key: string): Iterable<Row>;
  /** The rows from `key` back, in reverse order. */
  backFrom(key: string): Iterable<Row>;
  /** All or nothing, and durable once it resolves. */
  write(effects: Effect[]): Promise<void>;
}

export interface LogFile {
  read(): Promise<Buffer>;
  /** Durable once it resolves. A crash before that can leave any part of it. */
  write(position: number, bytes: Buffer): Promise<void>;
}

/** A file for each chunk, as servers write them below the feature level of segments. */
export interface BlobFiles {
  /** All or nothing, and durable once it resolves. */
  write(slot: number, name: string, bytes: Buffer): Promise<void>;
  /** Gives fewer bytes, or none, if the file is short or missing. */
  read(slot: number, name: string, position: number, length: number): Promise<Buffer>;
  remove(slot: number, name: string): Promise<void>;
  list(slot: number): Promise<string[]>;
}

export interface SegmentFiles {
  /** A segment that has reached this size takes no further chunk. */
  readonly fullBytes: number;
  /**
   * Position 0 creates the file. Durable once it resolves. A crash or a failure can leave any part
   * of it.
   */
  append(segment: number, position: number, pieces: Buffer[]): Promise<void>;
  /** Gives fewer bytes, or none, if the file is short or missing. */
  read(segment: number, position: number, length: number): Promise<Buffer>;
  /** After a crash the file may be back. */
  remove(segment: number): Promise<void>;
  /** The size of each segment. */
  list(): Promise<Map<number, number>>;
  /** Closes the files that are open. The next use of one opens it again. */
  close(): Promise<void>;
}
