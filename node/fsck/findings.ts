import type { Place } from '../schema/values.ts';
import type { Repairer } from './repairer.ts';

export type ProblemKind =
  | 'unreadable-slot'
  | 'copies-differ'
  | 'open-transaction'
  | 'stray-reservation'
  | 'wrong-usage'
  | 'wrong-holding'
  | 'wrong-index'
  | 'orphan-directory'
  | 'missing-header'
  | 'wrong-header'
  | 'stray-shard'
  | 'misplaced-entries'
  | 'missing-entry'
  | 'dangling-entry'
  | 'missing-attributes'
  | 'orphan-file'
  | 'wrong-link-count'
  | 'wrong-layout'
  | 'wrong-sharing'
  | 'missing-chunk'
  | 'unreadable-chunk'
  | 'orphan-chunk';

export interface Finding {
  kind: ProblemKind;
  /** Such as `file 4097` or `mds slot 3`. */
  subject: string;
  /**
   * Where the subject is found, if it has a name. Bytes that are not printable UTF-8 appear as
   * `\xNN`.
   */
  path: string | null;
  message: string;
  /**
   * Resolves to false if it changed nothing, since the rows were no longer as they had been seen.
   */
  repair?: (repairer: Repairer) => Promise<boolean>;
}

/** A finding about a directory, or about one `part` of it, or about its name `at` some place. */
export type DirectoryFinding = Omit<Finding, 'subject' | 'path'> & { at?: Place; part?: string };
