import type { Tree } from './tree.ts';

/**
 * The fixture has everything twice, under a directory of each of these names. The first part is in
 * LMDB, and the second only in the logs.
 */
export const PARTS = ['flushed', 'logged'] as const;
export type Part = (typeof PARTS)[number];

/** A file's id, with the grant that its client was given, in Base64. */
export interface OpenFile {
  id: number;
  grant: string;
}

/** What one client had under way in `/sessions/PART` when the servers were killed. */
export interface ClientState {
  session: string;
  /** It has a POSIX write lock on the bytes from 10 up to 20. */
  locked: OpenFile;
  /** It has no name any more, and the content `nameless`. */
  keptOpen: OpenFile;
  /** It was deleted a moment ago, and nobody keeps it open. */
  trashed: OpenFile;
  /** It has eight small chunks, and awaits compaction. */
  fragmented: OpenFile;
  /** The chunk has the content `uploaded`. It is stored, but not yet committed to the file. */
  upload: { file: OpenFile; chunk: number };
  /** This chunk is stored, and awaits deletion. */
  deadChunk: number;
  /** An id that the delegation of `delegated/` has set aside. */
  delegatedId: number;
  /** The result of an exclusive `create` of `once` is remembered for this client. */
  remembered: { client: string; id: number };
}

export interface VolumeUsage {
  limitBytes: number;
  usedBytes: number;
  files: number;
}

/** What a fixture must contain, as the release that wrote it read it. */
export interface Manifest {
  killedAtMs: number;
  /** After recovery. */
  present: Tree;
  past: { atMs: number; tree: Tree }[];
  /** What the checkpoint and the archive hold. */
  saved: Tree;
  /** Of each `/PART/volume`. */
  volume: VolumeUsage;
  clients: Record<Part, ClientState>;
  /** The output of `dirpath list-keys --json`. */
  keys: object[];
  /** The checkpoints and the time of the last backup, from `dirpath history --json`. */
  catalog: { checkpoints: { number: number }[]; lastBackup: string };
}
