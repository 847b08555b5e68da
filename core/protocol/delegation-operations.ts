import { z } from 'zod';
import { INLINE_BYTES } from '../limits.ts';
import { fitsBatch, MAX_BATCH_BYTES, MAX_BATCH_NAMES } from './batch-operations.ts';
import {
  type DirectoryContents,
  inDirectory,
  type ListedEntry,
  listCursor,
} from './mds-operations.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// A session can have a shard of a directory to itself, and then creates and unlinks files there
// without asking. The delegation is a row in the shard's slot, so it outlasts failovers and moves.
// Every other request for the shard recalls the holder's lease, and is refused for now until the
// holder has sent its changes and given the shard back.

export const MAX_DELEGATED_ENTRIES = 16_384;
export const MAX_DELEGATED_IDS = 512;

const holder = { directory: value.located, session: value.session };
const idCount = z.int().min(0).max(MAX_DELEGATED_IDS);

/**
 * Ids for new files, each with a grant to read and write. Null if the shard is in others' use, or
 * too large.
 */
export const delegate = returning<value.Granted[] | null>()({
  ...inDirectory,
  name: 'delegate',
  kind: 'write',
  args: z.object({
    ...holder,
    ids: idCount,
    maxEntries: z.int().min(0).max(MAX_DELEGATED_ENTRIES),
  }),
});

export interface DelegatedPage {
  contents: DirectoryContents;
  /** Each file has a grant. */
  entries: ListedEntry[];
  cursor: Buffer | null;
}

/** The holder's way to list the shard. Its lease is recalled when someone else wants the shard. */
export const readDelegated = returning<DelegatedPage>()({
  ...inDirectory,
  name: 'readDelegated',
  kind: 'read',
  args: z.object({ ...holder, cursor: listCursor, withEntries: z.boolean() }),
});

const creation = z.object({
  kind: z.literal('create'),
  name: value.name,
  id: value.id,
  uid: z.uint32(),
  gid: z.uint32(),
  mode: value.mode,
  atimeNs: z.int64(),
  mtimeNs: z.int64(),
  ctimeNs: z.int64(),
  version: z.uint32(),
  data: value.bytes(INLINE_BYTES),
});
const removal = z.object({ kind: z.literal('unlink'), name: value.name, id: value.id });

export type Creation = z.infer<typeof creation>;
export type DelegatedChange = Creation | z.infer<typeof removal>;

/**
 * One commit. The changes were acknowledged already, so no quota or reserve refuses them; instead
 * no more ids are given. Fails with `ENOLCK` if the session does not have the shard.
 */
export const applyDelegated = returning<value.Granted[]>()({
  ...inDirectory,
  name: 'applyDelegated',
  kind: 'write',
  args: z.object({
    ...holder,
    changes: z
      .array(z.discriminatedUnion('kind', [creation, removal]))
      .max(MAX_BATCH_NAMES)
      .refine(
        (changes) => fitsBatch(changes as Creation[]),
        `expected at most ${MAX_BATCH_BYTES} bytes`,
      ),
    /** The time of the last change. */
    changedNs: z.int64(),
    /** How many more are wanted. Null gives the shard back. */
    ids: idCount.nullable(),
  }),
});
