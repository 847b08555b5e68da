import {
  findMember,
  followersOf,
  type Member,
  type Slot,
  type Table,
} from '../../core/cluster/table.ts';
import { KEY_END } from '../schema/keys.ts';
import { LOG_ENTRY } from '../schema/log-records.ts';
import { readPage } from '../storage/pages.ts';
import type { Store } from '../storage/store.ts';
import * as calls from './calls.ts';
import { readPurging } from './follower.ts';
import type { Host } from './host.ts';
import { Link } from './link.ts';
import { WriteBatch } from './write-batch.ts';

/** A copy that the table calls in sync is not. Only the operator can take it out. */
export class DamagedCopy extends Error {
  readonly member: string;

  constructor(member: string, reason: string) {
    super(reason);
    this.member = member;
  }
}

/**
 * Their loss was accepted too. Left in place, they would fail every read near them, and fsck's as
 * well.
 */
function discardCorruptRows(store: Store, slot: number): void {
  store.record(['restart', slot, store.copy(slot).position]);
  for (let from = ''; from !== KEY_END; )
    from = readPurging(store, () => readPage(store, slot, from, KEY_END)).to;
}

/**
 * Fences the followers and brings all in-sync copies to the longest history among them. Every
 * acknowledged write is in each of them, so that history has it; what else it has was in flight,
 * and now takes effect. `checkLive` throws once this primary has been replaced.
 */
export async function activate(
  host: Host,
  table: Table,
  slot: number,
  checkLive: () => void,
): Promise<Link[]> {
  const { store, pool } = host;
  const assignment = table.slots[slot] as Slot;
  const { epoch } = assignment;
  const copy = store.copy(slot);
  if (assignment.acceptLoss && copy.verifiedEpoch !== epoch) {
    if (copy.damage || !copy.complete) discardCorruptRows(store, slot);
    const batch = new WriteBatch(store, slot, host.environment.clock.wallMs());
    host.salvage(batch);
    store.record(['append', slot, 0, LOG_ENTRY.encode({ epoch, effects: batch.effects() })]);
    store.record(['verify', slot, epoch]);
  }
  if (!copy.complete) throw new DamagedCopy(host.member, 'it is incomplete');

  const links = await Promise.all(
    followersOf(assignment).map(async (id) => {
      const member = findMember(table, id) as Member;
      const opened = await pool.call(member, calls.openStream, [slot, epoch]);
      return new Link(pool, slot, member, assignment.joining.includes(id), opened);
    }),
  );
  checkLive();

  for (const link of links) {
    const { flaw, verifiedEpoch, position } = link.opened;
    if (!link.joining && flaw) throw new DamagedCopy(link.member.id, flaw);
    // A joining copy that was verified in this epoch may be promoted at any moment, so it counts as
    // in sync.
    link.verified = !link.joining || (verifiedEpoch === epoch && !flaw);
    while (link.verified && copy.sequence < position.sequence) {
      const entries = await link.call(calls.tail, [copy.position]);
      checkLive();
      if (!entries) throw new DamagedCopy(host.member, 'it lacks writes that another copy has');
      for (const entry of entries) store.record(['append', slot, 0, entry]);
    }
  }

  const catchUp = (link: Link): Promise<unknown> => {
    const { position } = link.opened;
    const missing = link.verified ? copy.entriesAfter(position) : undefined;
    if (missing)
      return Promise.all(
        missing.map((entry, at) => link.call(calls.append, [position.sequence + at + 1, 0, entry])),
      );
    if (!link.joining)
      return Promise.reject(new DamagedCopy(link.member.id, 'it lacks acknowledged writes'));
    link.verified = false;
    return link.call(calls.restart, [copy.position]);
  };
  if (table.tier !== 'osd' && !store.leasing) store.record(['leasing', true]);
  await Promise.all([store.sync(), ...links.map(catchUp)]);
  checkLive();
  for (const link of links) link.acknowledged = copy.sequence;
  copy.commit(copy.sequence);
  return links;
}
