import { z } from 'zod';
import { FEATURE_LEVELS } from '../cluster/feature-level.ts';
import { homeSlotOf } from '../filesystem/placement.ts';
import { INLINE_BYTES, KiB } from '../limits.ts';
import { access, type Found, inDirectory } from './mds-operations.ts';
import { returning } from './operation.ts';
import * as value from './values.ts';

// Many names of one shard, files of one slot, or new directories, in one call. Whatever is out of
// the ordinary is left to the call for a single name.

export const MAX_BATCH_NAMES = 256;
/** Of files' contents, in a request or a reply. */
export const MAX_BATCH_BYTES = 1024 * KiB;

export interface LeasedLookup {
  /** Null if the name is absent. */
  found: Found | null;
  /** The part of the lease's topics that this one depends on. */
  topics: string[];
}

const names = z.array(value.name).max(MAX_BATCH_NAMES);
const manyNames = {
  ...inDirectory,
  kind: 'read',
  weight: (args: { names: Buffer[] }) => args.names.length,
} as const;

/** For the cache. */
export const lookupMany = returning<(LeasedLookup | null)[]>()({
  ...manyNames,
  name: 'lookupMany',
  args: z.object({ directory: value.located, names, access, withData: z.boolean() }),
});

/** A list, since naming the fields would add twelve strings to encode and decode for each file. */
export type PackedAttributes = [
  ...[
    type: value.EntryType,
    id: number,
    mode: number,
    uid: number,
    gid: number,
    nlink: number,
    size: number,
  ],
  ...[allocatedBytes: number, device: number, atimeNs: bigint, mtimeNs: bigint, ctimeNs: bigint],
];

export function packAttributes(attributes: value.Attributes): PackedAttributes {
  const {
    type,
    id,
    mode,
    uid,
    gid,
    nlink,
    size,
    allocatedBytes,
    device,
    atimeNs,
    mtimeNs,
    ctimeNs,
  } = attributes;
  return [type, id, mode, uid, gid, nlink, size, allocatedBytes, device, atimeNs, mtimeNs, ctimeNs];
}

export function unpackAttributes(packed: PackedAttributes): value.Attributes {
  const [type, id, mode, uid, gid, nlink, size, allocatedBytes, device, atimeNs, mtimeNs, ctimeNs] =
    packed;
  return {
    type,
    id,
    mode,
    uid,
    gid,
    nlink,
    size,
    allocatedBytes,
    device,
    atimeNs,
    mtimeNs,
    ctimeNs,
  };
}

export const statMany = returning<(PackedAttributes | null)[]>()({
  ...manyNames,
  name: 'statMany',
  args: z.object({ directory: value.located, names }),
});

/** The whole contents of small regular files. */
export const readMany = returning<(Buffer | null)[]>()({
  ...manyNames,
  name: 'readMany',
  args: z.object({ directory: value.located, names }),
});

/** For the cache. A file whose attributes are in another slot than the first one's is left out. */
export const openMany = returning<(LeasedLookup | null)[]>()({
  tier: 'mds',
  name: 'openMany',
  kind: 'read',
  args: z.object({ files: z.array(value.grantedFile).min(1).max(MAX_BATCH_NAMES), access }),
  slot: ({ files }) => homeSlotOf(files[0]?.id ?? 0),
  weight: ({ files }) => files.length,
});

export const fitsBatch = (files: { data?: Buffer }[]): boolean =>
  files.reduce((sum, { data }) => sum + (data?.length ?? 0), 0) <= MAX_BATCH_BYTES;

/**
 * One commit. Returns the positions of the files that were left out because their names are taken.
 */
export const createMany = returning<number[]>()({
  ...inDirectory,
  name: 'createMany',
  kind: 'write',
  args: z.object({
    directory: value.located,
    files: z
      .array(z.object({ name: value.name, mode: value.mode, data: value.bytes(INLINE_BYTES) }))
      .max(MAX_BATCH_NAMES)
      .refine(fitsBatch, `expected at most ${MAX_BATCH_BYTES} bytes`),
  }),
  weight: ({ files }) => files.length,
});

/** One transaction. Returns the positions of the directories that were left out. */
export const mkdirMany = returning<number[]>()({
  tier: 'index',
  name: 'mkdirMany',
  kind: 'write',
  level: FEATURE_LEVELS.journal,
  args: z.object({
    names: z.array(z.object({ directory: value.granted, name: value.name })).max(MAX_BATCH_NAMES),
    mode: value.mode,
  }),
  slot: () => 0,
  weight: ({ names }) => names.length,
});
