import { z } from 'zod';
import { slotOfChunk } from '../filesystem/placement.ts';
import { CHUNK_BYTES, MAX_SLOTS } from '../limits.ts';
import { type Operation, returning } from './operation.ts';
import * as value from './values.ts';

// Looking back, and the snapshots that keep a past time readable. Times are milliseconds on the
// cluster's clock.

export type MetadataTier = 'index' | 'mds';

export const MAX_KEPT_CHECKPOINTS = 32;
export const DEFAULT_KEPT_CHECKPOINTS = 3;
/** A snapshot whose holder has not renewed it for this long is dropped. */
export const SNAPSHOT_LEASE_MS = 120_000;

export interface Checkpoint {
  number: number;
  atMs: number;
  /** Its image is this many chunks, with this many bytes and this SHA-256 in all. */
  parts: number;
  bytes: number;
  digest: Buffer;
}

/** Which snapshots live. It is on the OSDs, so that it outlasts the metadata tier. */
export interface Catalog {
  /** Snapshot numbers rise, so one up to this that is in neither list has ended. */
  lastNumber: number;
  /** Backups and checkpoints under way. */
  reading: { number: number; token: string; expiresMs: number; parts: number }[];
  /** Oldest first. */
  checkpoints: Checkpoint[];
  /** Images that are being deleted. */
  dropped: { number: number; parts: number }[];
  /** The user has given up the history before this time. */
  expiredToMs: number;
  /** Above every slot's id counter at each checkpoint, and at the end of each rebuild. */
  highestCounter: number;
  /** When one last succeeded, or 0. */
  checkpointMs: number;
  backupMs: number;
}

const number = z.int().min(1);
const slot = z.int().min(0).max(MAX_SLOTS);
const timeMs = z.int().min(0).max(8.64e15);

export const CATALOG_SLOT = 0;
const inCatalog = { tier: 'osd', kind: 'admin', slot: () => CATALOG_SLOT } as const;

/** `nowMs` is on the clock that the catalog's own times are from. */
export const readCatalog = returning<Catalog & { nowMs: number }>()({
  ...inCatalog,
  name: 'readCatalog',
  args: z.null(),
});

/** A repeat with the same token gives the same number. */
export const openSnapshot = returning<number>()({
  ...inCatalog,
  name: 'openPin',
  args: z.object({ token: z.string().max(32) }),
});

/**
 * A part of an image is on record here before it is stored, so a writer that dies leaves nothing
 * untraced.
 */
export const renewSnapshot = returning<null>()({
  ...inCatalog,
  name: 'renewPin',
  args: z.object({ number, parts: z.int().min(0) }),
});

export const closeSnapshot = returning<null>()({
  ...inCatalog,
  name: 'closePin',
  args: z.object({ number, backedUp: z.boolean() }),
});

/** Turns a snapshot into a checkpoint, and drops all but the newest `keep`. */
export const keepCheckpoint = returning<null>()({
  ...inCatalog,
  name: 'keepCheckpoint',
  args: z.object({
    checkpoint: z.object({
      number,
      atMs: timeMs,
      parts: number,
      bytes: value.id,
      digest: value.bytes(32),
    }),
    highestCounter: value.id,
    keep: number.max(MAX_KEPT_CHECKPOINTS),
  }),
});

export const dropCheckpoint = returning<null>()({
  ...inCatalog,
  name: 'dropCheckpoint',
  args: z.object({ number }),
});

export const expireHistory = returning<null>()({
  ...inCatalog,
  name: 'expireHistory',
  args: z.object({ toMs: timeMs }),
});

/**
 * Ends the snapshots that are being read, and gives an id counter far above `counter` and all that
 * it gave before.
 */
export const beginRebuild = returning<{ counter: number; checkpoints: Checkpoint[] }>()({
  ...inCatalog,
  name: 'beginRebuild',
  args: z.object({ counter: value.id }),
});

/** The chunks of images have the ids from here on, which no MDS gives out. */
export const FIRST_IMAGE_CHUNK = 2 ** 53 - 2 ** 48;
export const MAX_IMAGE_PARTS = 2 ** 20;
export const imageChunk = (snapshot: number, part: number): number =>
  FIRST_IMAGE_CHUNK + snapshot * MAX_IMAGE_PARTS + part;

const imagePart = z.object({ id: value.id.min(FIRST_IMAGE_CHUNK) });
const atPart = {
  tier: 'osd',
  kind: 'admin',
  slot: (args: { id: number }, slotCount: number) => slotOfChunk(args.id, slotCount),
} as const;

export const putImagePart = returning<null>()({
  ...atPart,
  name: 'putImagePart',
  args: imagePart.extend({ data: value.bytes(CHUNK_BYTES), crc32: z.uint32() }),
});

export const readImagePart = returning<Buffer>()({
  ...atPart,
  name: 'readImagePart',
  args: imagePart,
});

/**
 * The clock of the index's primary is the cluster's. `sinceMs` is null without a history window.
 */
export const clusterTime = returning<{ nowMs: number; sinceMs: number | null }>()({
  tier: 'index',
  name: 'clusterTime',
  kind: 'read',
  slot: () => 0,
  args: z.null(),
});

/** An operation that any slot of the index or of the MDS tier takes. */
export function inMetadataSlot<Result>(): <Args extends { slot: number }>(
  name: string,
  args: z.ZodType<Args>,
) => Record<MetadataTier, Operation<Args, Result>> {
  return (name, args) => {
    const operation = {
      name,
      args,
      kind: 'admin',
      slot: (given: { slot: number }) => given.slot,
    } as const;
    return { index: { ...operation, tier: 'index' }, mds: { ...operation, tier: 'mds' } };
  };
}

/**
 * Why a snapshot is taken. After an accepted loss, a slot takes no scheduled checkpoint until it
 * has seen a requested one.
 */
export const SNAPSHOT_PURPOSES = [
  'backup',
  'requested checkpoint',
  'scheduled checkpoint',
] as const;
export type SnapshotPurpose = (typeof SNAPSHOT_PURPOSES)[number];

/** The slot starts to record undo rows, unless it does already. */
export const beginSlotSnapshot = inMetadataSlot<null>()(
  'pinSlot',
  z.object({ slot, number, purpose: z.enum(SNAPSHOT_PURPOSES) }),
);

/** Holds back the slot's changes for a moment. None so far is stamped later than `clockMs`. */
export const freezeSlot = inMetadataSlot<{ token: string; clockMs: number }>()(
  'freezeSlot',
  z.object({ slot, number }),
);

/**
 * Lets changes go on, stamped after `atMs`. Gives the slot's id counter, or null if the freeze did
 * not last.
 */
export const sealSlot = inMetadataSlot<number | null>()(
  'sealSlot',
  z.object({ slot, number, token: z.string().max(32), atMs: timeMs }),
);

const pastForms = new WeakMap<object, unknown>();

/** The same read, of the state at a past time. Its grants are good for that time only. */
export function inThePast<Args, Result>(
  operation: Operation<Args, Result>,
): Operation<{ atMs: number; args: Args }, Result> {
  if (!pastForms.has(operation)) {
    pastForms.set(operation, {
      name: `${operation.name}At`,
      tier: operation.tier,
      kind: operation.kind,
      args: z.object({ atMs: timeMs, args: operation.args }),
      slot: ({ args }: { args: Args }, slotCount: number) => operation.slot(args, slotCount),
    });
  }
  return pastForms.get(operation) as Operation<{ atMs: number; args: Args }, Result>;
}

export const READS_OF_THE_PAST = [
  'resolve',
  'volumeUsage',
  'getXattrs',
  'lookup',
  'lookupMany',
  'statMany',
  'readMany',
  'list',
  'statDirectory',
  'open',
  'readLayout',
];
