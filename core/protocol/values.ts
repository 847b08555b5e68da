import { z } from 'zod';
import { type Acl, isAcl } from '../filesystem/acl.ts';
import type { OwnerAndMode } from '../filesystem/permissions.ts';
import { MAX_FILE_BYTES, MAX_GROUPS, MAX_NAME_BYTES } from '../limits.ts';

export const SPECIAL_TYPES = ['fifo', 'socket', 'characterDevice', 'blockDevice'] as const;
export type EntryType = 'file' | 'directory' | 'symlink' | (typeof SPECIAL_TYPES)[number];

export interface Times {
  atimeNs: bigint;
  mtimeNs: bigint;
  ctimeNs: bigint;
}

export interface Attributes extends OwnerAndMode, Times {
  type: EntryType;
  /** Unique among directories, and among everything else; never reused. */
  id: number;
  nlink: number;
  /** For a directory, the number of its entries. */
  size: number;
  /** Its data without the holes. */
  allocatedBytes: number;
  /** For a device node, in the 32-bit form of Linux. */
  device: number;
}

/** An id, with a server's signed statement of who may do what with it. */
export interface Granted {
  id: number;
  grant: Buffer;
}

/**
 * One shard of a directory, and where the client thinks it is. If it is wrong, the answer is
 * `ERESTART`.
 */
export interface Located extends Granted {
  shard: number;
  slot: number;
}

/**
 * `directory` is where the file was found. It is no more than a hint, which steers reads and counts
 * load.
 */
export interface GrantedFile extends Granted {
  directory?: number | undefined;
}

/**
 * What a removal or rename did, so that its caller need not ask for the directories' attributes
 * again.
 */
export interface NameChange {
  timeNs: bigint;
  isDirectory: boolean;
  /** Whether a rename took the place of another. */
  replaced: boolean;
}

export function isDots(name: Buffer): boolean {
  return name.length <= 2 && name.length > 0 && name.every((byte) => byte === 0x2e);
}

export const bytes = (max: number): z.ZodType<Buffer> =>
  z.custom<Buffer>(
    (value) => Buffer.isBuffer(value) && value.length <= max,
    `expected at most ${max} bytes`,
  );

export const id = z.int().min(0);
export const granted = z.object({ id, grant: bytes(4096) });
export const located = granted.extend({ shard: z.uint32(), slot: id });
export const grantedFile = granted.extend({ directory: id.optional() });
export const session = z.string().regex(/^[\w-]{16}$/);
/**
 * For a caller that is root and has checked permissions itself, as the kernel does for a mount: who
 * it acts for. A mode comes with the umask applied, since older servers ignore `umasked`.
 */
export const creator = z
  .object({ uid: z.uint32(), gid: z.uint32(), umasked: z.int().min(0).max(0o777).optional() })
  .optional();
export const acl = z.custom<Acl>(isAcl, 'expected an access control list');
export const pathStep = bytes(MAX_NAME_BYTES).refine(
  (step) => step.length > 0 && !step.includes(0) && !step.includes(0x2f),
  'a name is not empty and holds neither NUL nor "/"',
);
export const name = pathStep.refine((step) => !isDots(step), 'a name is neither "." nor ".."');
export const mode = z.int().min(0).max(0o7777);
export const offset = z.int().min(0).max(MAX_FILE_BYTES);
export const caller = z.object({
  uid: z.uint32(),
  gid: z.uint32(),
  groups: z.array(z.uint32()).max(MAX_GROUPS),
});

const timeChange = z.union([z.int64(), z.literal('now')]).optional();
export const timeChanges = { atimeNs: timeChange, mtimeNs: timeChange };
export const ownershipChanges = {
  mode: mode.optional(),
  uid: z.uint32().optional(),
  gid: z.uint32().optional(),
};

export const removal = z.object({ directory: located, name, isDirectory: z.boolean() });
export const renaming = z.object({
  from: located,
  fromName: name,
  to: located,
  toName: name,
  replace: z.boolean(),
});
export type Removal = z.infer<typeof removal>;
export type Renaming = z.infer<typeof renaming>;
