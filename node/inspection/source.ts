import { ROLES, type Role, type Table } from '../../core/cluster/table.ts';
import { forEachParallel } from '../../core/concurrency.ts';
import type { Environment } from '../../core/environment.ts';
import { DirPathError, messageOf } from '../../core/errors.ts';
import type { Operation } from '../../core/protocol/operation.ts';
import type { Row } from '../schema/keys.ts';
import { KEY_END } from '../schema/keys.ts';
import { type Scanned, scan } from './routes.ts';

export const PARALLEL_CALLS = 16;

/** What fsck needs of a connection to a cluster. Its key must be unconfined. */
export interface FsckSource {
  environment: Environment;
  table(tier: Role): Table;
  call<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Result>;
}

export interface SlotName {
  tier: Role;
  slot: number;
}

export const INDEX: SlotName = { tier: 'index', slot: 0 };
export const describeSlot = ({ tier, slot }: SlotName): string => `${tier} slot ${slot}`;

/**
 * With one slot missing from the picture, all that it names would look orphaned. So this ends the
 * check.
 */
export class UnreadableSlot extends DirPathError {
  constructor(at: SlotName, cause: unknown) {
    super('EIO', `${describeSlot(at)} cannot be read: ${messageOf(cause)}`);
  }
}

export async function reading<T>(at: SlotName, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof UnreadableSlot ? error : new UnreadableSlot(at, error);
  }
}

export function forEachSlot(
  source: FsckSource,
  task: (at: SlotName) => Promise<void>,
  tiers: readonly Role[] = ROLES,
): Promise<void> {
  const slots = tiers.flatMap((tier) =>
    source.table(tier).slots.map((_, slot) => ({ tier, slot })),
  );
  return forEachParallel(slots, PARALLEL_CALLS, (at) => reading(at, () => task(at)));
}

const SCANS = { index: scan('index'), mds: scan('mds'), osd: scan('osd') };

export async function* pagesOf(
  source: FsckSource,
  at: SlotName,
  start = '',
  to = KEY_END,
): AsyncGenerator<Scanned> {
  for (let from = start; from !== to; ) {
    const page = await reading(at, () => source.call(SCANS[at.tier], { slot: at.slot, from, to }));
    yield page;
    from = page.to;
  }
}

export async function readRows(
  source: FsckSource,
  at: SlotName,
  from: string,
  to: string,
): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const page of pagesOf(source, at, from, to)) rows.push(...page.rows);
  return rows;
}

export async function readRow(
  source: FsckSource,
  at: SlotName,
  key: string,
): Promise<Buffer | null> {
  return (await readRows(source, at, key, `${key}\0`))[0]?.[1] ?? null;
}
