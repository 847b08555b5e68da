import { z } from 'zod';
import type { Role } from '../../core/cluster/table.ts';
import { DirPathError } from '../../core/errors.ts';
import { hashName } from '../../core/filesystem/placement.ts';
import { MAX_FRAME_BYTES, MAX_SLOTS } from '../../core/limits.ts';
import { type Operation, returning } from '../../core/protocol/operation.ts';
import * as value from '../../core/protocol/values.ts';
import { detailsTopic } from '../namespace/records.ts';
import type { WriteBatch } from '../replica/write-batch.ts';
import { HEADER_ROW, RESERVATION_ROW } from '../schema/rows.ts';
import { type Route, route } from '../service/service.ts';
import { applyChange } from '../transactions/changes.ts';
import { Blocked, readReserved } from '../transactions/reservations.ts';

// The server's side of `dirpath fsck --repair`: a compare-and-swap on the rows of one slot.

const rows = z
  .array(z.tuple([z.string().min(1).max(512), value.bytes(MAX_FRAME_BYTES).nullable()]))
  .optional();
const entry = z
  .object({ type: z.enum(['file', 'directory', 'symlink', ...value.SPECIAL_TYPES]), id: value.id })
  .nullable();

const rowRepair = z.object({
  slot: z.int().min(0).max(MAX_SLOTS),
  /** Each must have this value, or be absent for null, and no transaction may have reserved it. */
  expected: rows,
  effects: rows,
  /** Keeps the directory's header and the slot's counters in step. */
  name: z
    .object({
      directory: value.id,
      shard: z.uint32(),
      name: value.name,
      before: entry,
      after: entry,
    })
    .optional(),
  /** No shard in this slot may answer for the name. */
  stray: z.object({ directory: value.id, name: value.name }).optional(),
  addedEntries: z.int().optional(),
});
export type RowRepair = z.infer<typeof rowRepair>;

/** False if something was not as expected. A repeat finds just that, so it is harmless. */
export function repairRows(tier: Role): Operation<RowRepair, boolean> {
  return returning<boolean>()({
    tier,
    name: 'mend',
    kind: 'admin',
    args: rowRepair,
    slot: (args) => args.slot,
  });
}

function isCovered(batch: WriteBatch, directory: number, hash: number): boolean {
  const headers = batch.range(HEADER_ROW.key(directory, 0), `${HEADER_ROW.key(directory, hash)}\0`);
  return [...headers].some(([, header]) => hash < HEADER_ROW.decode(header).end);
}

function isAsExpected(batch: WriteBatch, { expected = [], name, stray, slot }: RowRepair): boolean {
  if (stray && isCovered(batch, stray.directory, hashName(stray.name))) return false;
  for (const [key, wanted] of expected) {
    const found = batch.getBytes(key);
    if (batch.getBytes(RESERVATION_ROW.key(key)) || !(wanted ? found?.equals(wanted) : !found))
      return false;
  }
  if (!name) return true;
  try {
    const { answerable, entry } = readReserved(batch, { kind: 'entry', slot, ...name });
    return answerable && entry?.id === name.before?.id && entry?.type === name.before?.type;
  } catch (error) {
    if (error instanceof Blocked) return false;
    throw error;
  }
}

export function repairRoute(role: Role): Route {
  return route(repairRows(role), (call, args) =>
    call.run((batch) => {
      if (args.name && role !== 'mds') throw new DirPathError('EINVAL', 'only an MDS has entries');
      if (!isAsExpected(batch, args)) return false;
      for (const [key, bytes] of args.effects ?? []) {
        if (bytes) batch.putBytes(key, bytes);
        else batch.delete(key);
      }
      if (args.name) applyChange(batch, { kind: 'entry', slot: args.slot, ...args.name });
      batch.count(args.addedEntries ?? 0, 0);
      batch.touch(detailsTopic(batch.slot));
      batch.sweepWithin(0);
      call.primary.repairs++;
      return true;
    }),
  );
}
