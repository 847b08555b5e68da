import type { Extent } from '../../core/protocol/mds-operations.ts';
import type { Entry, FileRecord, LiveChunk, Place } from '../schema/values.ts';

// All that the rows of the whole cluster say about one file, directory or chunk.

export interface Name {
  directory: number;
  name: Buffer;
  entry: Entry;
}

export class FileEvidence {
  record: FileRecord | undefined;
  names: Name[] = [];
  inlineBytes = 0;
  extents: Extent[] = [];
  chunks = new Map<number, LiveChunk>();
  hasXattrs = false;
  trashed = false;
  /** It has no links, and is neither in the trash nor kept open. */
  forgotten = false;
}

export interface FoundHeader {
  slot: number;
  start: number;
  value: Buffer;
}

export class DirectoryEvidence {
  headers: FoundHeader[] = [];
  entries: { slot: number; hash: number; isDirectory: boolean }[] = [];
  /**
   * The tags of its other rows in the index: its mark as placed, its quota, its extended
   * attributes.
   */
  marks = new Set<string>();
  names: Name[] = [];
  /** Where the index says that its parent is, and under which parents the index lists it. */
  place: Place | undefined;
  listings: { place: Place; value: Buffer }[] = [];
}

export class ChunkEvidence {
  live: LiveChunk | undefined;
  /** It is being uploaded or deleted, so an OSD may or may not have it. */
  inTransit = false;
  /** How many bytes a read of it finds. */
  storedBytes: number | undefined;
  /** The original that it has as an alias, and the one that has it marked as such. */
  aliasOf: number | undefined;
  sharerOf: number | undefined;
  /** It was deleted, and its bytes stay for its aliases. */
  isReleased = false;
  /** The size of the original that those three speak of, if that is stored. */
  sharedBytes: number | undefined;
}

export const EVIDENCE = { file: FileEvidence, directory: DirectoryEvidence, chunk: ChunkEvidence };
export type Subject = keyof typeof EVIDENCE;
export type Evidence = { [S in Subject]: InstanceType<(typeof EVIDENCE)[S]> };
export const SUBJECTS = Object.keys(EVIDENCE) as Subject[];

/**
 * Hears what a row says about a subject, in two forms. The weights of a sound subject's rows add up
 * to 0, which a scan can check in four bytes. `note` spells it out, and is called only for
 * suspects.
 */
export type Witness = <S extends Subject>(
  subject: S,
  id: number,
  weight: number,
  note: (evidence: Evidence[S]) => unknown,
) => void;
