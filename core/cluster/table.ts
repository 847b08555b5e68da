import { z } from 'zod';
import { DirPathError } from '../errors.ts';
import { MAX_MEMBERS, MAX_SLOTS } from '../limits.ts';

export const ROLES = ['index', 'mds', 'osd'] as const;
export type Role = (typeof ROLES)[number];

export const TABLE_FORMAT = 1;

export const CONSISTENCY_LEVELS = ['timeout', 'close-to-open', 'single-writer', 'strict'] as const;
export type Consistency = (typeof CONSISTENCY_LEVELS)[number];
export const DEFAULT_CONSISTENCY: Consistency = 'close-to-open';

const memberId = z.string().min(1).max(64);
const text = z.string().max(512);

export const memberSchema = z.object({
  id: memberId.describe('The identity stored on the volume. An empty volume is a new member.'),
  name: text.describe('The pod or local process that runs the member.'),
  pool: text.describe('The pool that the member belongs to.'),
  address: text.describe('HOST:PORT of the wire protocol.'),
  metricsUrl: text.describe('Where the member serves Prometheus metrics.'),
  weight: z
    .number()
    .min(0)
    .describe('Its share of slots is its weight over the sum of all weights.'),
  domain: text.describe(
    'Its failure domain, as ZONE/NODE or NODE. The copies of a slot go to different domains where they can.',
  ),
  state: z
    .enum(['active', 'draining', 'down'])
    .describe('Whether it takes slots, gives them up, or does not answer.'),
  downSince: text.optional().describe('When it was declared down, as an RFC 3339 time.'),
  tilt: z
    .object({ copies: z.int().describe('Copies.'), primaries: z.int().describe('Primaries.') })
    .optional()
    .describe('How many slots more than its weight calls for the balancer has given it.'),
  slowAt: text
    .optional()
    .describe('When the balancer last relieved it for being slow, as an RFC 3339 time.'),
});

export const slotSchema = z.object({
  epoch: z
    .int()
    .min(1)
    .describe('Raised with every change to this slot. Copies refuse older epochs.'),
  primary: memberId.describe('The member that serves the slot.'),
  backups: z
    .array(memberId)
    .max(16)
    .describe('The other in-sync copies. Only these can be promoted.'),
  joining: z.array(memberId).max(16).describe('Copies that are being filled.'),
  leaving: memberId
    .optional()
    .describe('The in-sync copy that is dropped when the move under way is done.'),
  away: z
    .array(
      z.object({
        member: memberId.describe('Its id.'),
        since: text.describe('When, as an RFC 3339 time.'),
      }),
    )
    .max(16)
    .optional()
    .describe('Members that were taken out, and get their place back if they return in time.'),
  acceptLoss: z
    .boolean()
    .optional()
    .describe('In this epoch the primary serves whatever it holds, by explicit order.'),
  balancedAt: text.optional().describe('When the balancer last moved it, as an RFC 3339 time.'),
});

const directoryId = z.int().min(0).describe('The id of the directory.');

const readersSchema = z.object({
  directory: directoryId,
  members: z
    .array(memberId)
    .max(64)
    .describe('The members that answer reads of it beside its primaries.'),
});

const pinSchema = z.object({
  directory: directoryId,
  pool: text.describe('The pool whose members lead the slots.'),
  slots: z
    .array(z.int().min(0))
    .min(1)
    .max(MAX_SLOTS)
    .describe('New directories below it go to one of these slots.'),
});

const retentionSchema = z.object({
  windowMs: z.int().min(0).describe('How far back the file system can be read.'),
  checkpointIntervalMs: z
    .int()
    .min(0)
    .describe('The time between scheduled checkpoints; 0 for none.'),
  keptCheckpoints: z.int().min(1).describe('How many checkpoints are kept.'),
});

export const tableSchema = z.object({
  format: z.literal(TABLE_FORMAT).describe('The version of this format.'),
  cluster: text.describe('The id of the cluster. A server refuses the tables of any other.'),
  tier: z.enum(ROLES).describe('The tier that this table maps.'),
  version: z.int().min(1).describe('Raised with every change.'),
  copies: z.int().min(1).describe('How many in-sync copies each slot should have.'),
  minCopies: z.int().min(1).describe('A slot with fewer in-sync copies takes no writes.'),
  moveBytesPerSecond: z.int().min(1).describe('The most that one server sends to joining copies.'),
  members: z.array(memberSchema).max(MAX_MEMBERS).describe('The servers of the tier.'),
  slots: z.array(slotSchema).min(1).max(MAX_SLOTS).describe('Who holds each slot, by slot number.'),
  consistency: z
    .enum(CONSISTENCY_LEVELS)
    .optional()
    .describe('What clients may cache. The default is close-to-open.'),
  readers: z
    .array(readersSchema)
    .max(256)
    .optional()
    .describe('The slave table: hot directories and their readers.'),
  readerStalenessMs: z
    .int()
    .min(0)
    .optional()
    .describe('How far behind a reader may be. The default is not at all.'),
  retention: retentionSchema
    .optional()
    .describe('What is kept of the past. The default is no history.'),
  pins: z
    .array(pinSchema)
    .max(64)
    .optional()
    .describe('The subtrees that are kept to certain slots.'),
  featureLevel: z
    .int()
    .min(1)
    .optional()
    .describe('The feature level that servers and clients may use. The default is 1.'),
  requiredLevel: z
    .int()
    .min(1)
    .optional()
    .describe('The level that servers record on their volumes. It is raised before featureLevel.'),
});

export type Pin = z.infer<typeof pinSchema>;
export type Member = z.infer<typeof memberSchema>;
export type Slot = z.infer<typeof slotSchema>;
export type Table = z.infer<typeof tableSchema>;
export type Tables = Partial<Record<Role, Table>>;
/** 0 stands for no table. */
export type Versions = Record<Role, number>;

/**
 * As it is sent and as servers store it: `slots` has each assignment once, and `order` says which
 * one each slot has.
 */
export type PackedTable = Table & { order?: number[] };

/** A table is never changed once it is in use, and every client asks for each new one. */
const packed = new WeakMap<Table, PackedTable>();

/**
 * Most slots are like many others. Every process handles each new table, while requests wait for
 * it.
 */
export function packTable(table: Table): PackedTable {
  const known = packed.get(table);
  if (known) return known;
  const slots: Slot[] = [];
  const places = new Map<Slot | string, number>();
  const placeOf = (slot: Slot): number => {
    const text = JSON.stringify(slot);
    const place = places.get(text) ?? slots.push(slot) - 1;
    places.set(text, place).set(slot, place);
    return place;
  };
  const result = {
    ...table,
    slots,
    order: table.slots.map((slot) => places.get(slot) ?? placeOf(slot)),
  };
  packed.set(table, result);
  return result;
}

export function unpackTable({ order, ...table }: PackedTable): Table {
  return order ? { ...table, slots: order.map((place) => table.slots[place] as Slot) } : table;
}

const malformed = (cause: string): DirPathError =>
  new DirPathError('EPROTO', `malformed mapping table: ${cause}`);

function isOrder(order: unknown, places: number): order is number[] {
  const isPlace = (place: number): boolean =>
    Number.isInteger(place) && place >= 0 && place < places;
  return (
    Array.isArray(order) && order.length > 0 && order.length <= MAX_SLOTS && order.every(isPlace)
  );
}

/** Takes it packed or not. */
export function parseTable(value: unknown): Table {
  const parsed = tableSchema.safeParse(value);
  if (!parsed.success) {
    const [issue] = parsed.error.issues;
    throw malformed(`${issue?.path.join('.')}: ${issue?.message}`);
  }
  const { order } = value as { order?: unknown };
  if (order !== undefined && !isOrder(order, parsed.data.slots.length))
    throw malformed('order: not a list of slots');
  const members = new Set(parsed.data.members.map((member) => member.id));
  for (const [place, slot] of parsed.data.slots.entries()) {
    const holders = holdersOf(slot);
    if (new Set(holders).size < holders.length || !holders.every((id) => members.has(id)))
      throw malformed(
        `slot ${order?.indexOf(place) ?? place} names an unknown member or one twice`,
      );
  }
  return unpackTable({ ...parsed.data, order });
}

/** The copies that hold every acknowledged write. */
export function inSyncOf(slot: Slot): string[] {
  return [slot.primary, ...slot.backups];
}

/** The copies that the primary sends its writes to. It waits for all of them. */
export function followersOf(slot: Slot): string[] {
  return [...slot.backups, ...slot.joining];
}

export function holdersOf(slot: Slot): string[] {
  return [slot.primary, ...slot.backups, ...slot.joining];
}

export function findMember(table: Table, id: string): Member | undefined {
  return table.members.find((member) => member.id === id);
}

const NO_READERS: string[] = [];

export function readersOf(table: Table, directory: number): string[] {
  return table.readers?.find((entry) => entry.directory === directory)?.members ?? NO_READERS;
}

export function versionsOf(tables: Tables): Versions {
  return {
    index: tables.index?.version ?? 0,
    mds: tables.mds?.version ?? 0,
    osd: tables.osd?.version ?? 0,
  };
}

export function tablesNewerThan(tables: Tables, known: Versions): Table[] {
  return Object.values(tables).filter((table) => table.version > known[table.tier]);
}
