import { z } from 'zod';
import type { Ownership } from '../filesystem/permissions.ts';
import type { Sharded } from '../filesystem/shards.ts';
import { MAX_PATH_BYTES } from '../limits.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

export interface Directory extends value.Granted, Ownership, Sharded {
  hasXattrs: boolean;
  /** When its path or ownership last changed. */
  ctimeNs: bigint;
}

export interface Resolution {
  /**
   * The directory reached after `walked` steps: the one that holds the last name, unless a step was
   * no directory.
   */
  directory: Directory;
  walked: number;
  /** What the whole path names, if that is a directory. */
  target: Directory | null;
}

const index = { tier: 'index', slot: () => 0 } as const;

export const resolve = returning<Resolution>()({
  ...index,
  name: 'resolve',
  kind: 'read',
  args: z.object({
    caller: value.caller,
    /** Null starts at the key's root. */
    from: value.id.nullable(),
    steps: z.array(value.pathStep).max(MAX_PATH_BYTES),
  }),
});

export const mkdir = returning<Directory>()({
  ...index,
  name: 'mkdir',
  kind: 'write',
  args: z.object({
    directory: value.granted,
    name: value.name,
    mode: value.mode,
    creator: value.creator,
  }),
});

export const removeDirectory = returning<value.NameChange>()({
  ...index,
  name: 'removeDirectory',
  kind: 'write',
  args: value.removal,
});

/** For a rename whose source or target is a directory. */
export const renameDirectory = returning<value.NameChange | null>()({
  ...index,
  name: 'renameDirectory',
  kind: 'write',
  args: value.renaming,
});

export const setDirectoryOwnership = returning<null>()({
  ...index,
  name: 'setDirectoryOwnership',
  kind: 'write',
  args: z.object({ directory: value.granted, ...value.ownershipChanges }),
});
