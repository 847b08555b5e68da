import type { Role, Table } from '../cluster/table.ts';
import { forEachParallel } from '../concurrency.ts';
import { backoffMs, type Environment, every, sleep, within } from '../environment.ts';
import { DirPathError } from '../errors.ts';
import * as history from '../protocol/history-operations.ts';
import type { Operation } from '../protocol/operation.ts';

const PARALLEL_SLOTS = 256;
const MAX_CUTS = 8;
const MAX_BACKOFF_MS = 4000;
const MAX_CLOSE_MS = 5000;

/** A connection with an unconfined key. */
export interface Administrator {
  environment: Environment;
  table(tier: Role): Table;
  call<Args, Result>(operation: Operation<Args, Result>, args: Args): Promise<Result>;
}

export interface MetadataSlot {
  tier: history.MetadataTier;
  slot: number;
}

/** One instant of the whole file system, which stays readable while the snapshot lasts. */
export interface Snapshot {
  number: number;
  atMs: number;
  /** No slot had given out this number as an id. */
  highestCounter: number;
}

/** The index comes first. */
export function metadataSlots(cluster: Administrator): MetadataSlot[] {
  return (['index', 'mds'] as const).flatMap((tier) =>
    cluster.table(tier).slots.map((_, slot) => ({ tier, slot })),
  );
}

/**
 * There is a moment at which every slot is frozen. All changes before it are stamped up to the time
 * that is chosen, and all after it later, whatever the servers' clocks say. Undefined if some slot
 * did not stay frozen.
 */
async function cut(cluster: Administrator, number: number): Promise<Snapshot | undefined> {
  const slots = metadataSlots(cluster);
  const tokens = new Map<MetadataSlot, string>();
  const snapshot = { number, atMs: 0, highestCounter: 0 };
  await forEachParallel(slots, PARALLEL_SLOTS, async (at) => {
    const { token, clockMs } = await cluster.call(history.freezeSlot[at.tier], {
      slot: at.slot,
      number,
    });
    tokens.set(at, token);
    snapshot.atMs = Math.max(snapshot.atMs, clockMs);
  });
  let stoodStill = true;
  await forEachParallel(tokens, PARALLEL_SLOTS, async ([{ tier, slot }, token]) => {
    const counter = await cluster.call(history.sealSlot[tier], {
      slot,
      number,
      token,
      atMs: snapshot.atMs,
    });
    if (counter === null) stoodStill = false;
    else snapshot.highestCounter = Math.max(snapshot.highestCounter, counter);
  });
  return stoodStill ? snapshot : undefined;
}

async function place(
  cluster: Administrator,
  number: number,
  purpose: history.SnapshotPurpose,
): Promise<Snapshot> {
  const { environment } = cluster;
  for (let attempt = 0; attempt < MAX_CUTS; attempt++) {
    // Each time, since it also waits until every slot serves, and a freeze should not be spent on
    // that.
    await forEachParallel(metadataSlots(cluster), PARALLEL_SLOTS, ({ tier, slot }) =>
      cluster.call(history.beginSlotSnapshot[tier], { slot, number, purpose }),
    );
    const snapshot = await cut(cluster, number);
    if (snapshot) return snapshot;
    await sleep(environment.clock, backoffMs(environment, attempt + 7, MAX_BACKOFF_MS));
  }
  throw new DirPathError(
    'EBUSY',
    `the slots did not all hold still in ${MAX_CUTS} tries; see \`dirpath status\``,
  );
}

/**
 * Snapshots the present while `read` runs. If this process dies, the snapshot runs out by itself.
 */
export async function withSnapshot<T>(
  cluster: Administrator,
  purpose: history.SnapshotPurpose,
  read: (snapshot: Snapshot) => Promise<T>,
): Promise<T> {
  const { clock } = cluster.environment;
  const number = await cluster.call(history.openSnapshot, {
    token: cluster.environment.randomBytes(12).toString('base64'),
  });
  const stopRenewing = every(clock, history.SNAPSHOT_LEASE_MS / 8, () => {
    cluster.call(history.renewSnapshot, { number, parts: 0 }).catch(() => {});
  });
  try {
    const result = await read(await place(cluster, number, purpose));
    if (purpose === 'backup') await cluster.call(history.closeSnapshot, { number, backedUp: true });
    return result;
  } catch (error) {
    await within(
      clock,
      MAX_CLOSE_MS,
      cluster.call(history.closeSnapshot, { number, backedUp: false }),
    ).catch(() => {});
    throw error;
  } finally {
    stopRenewing();
  }
}
