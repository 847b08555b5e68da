import type { Damage, Report } from '../../core/cluster/report.ts';
import {
  findMember,
  followersOf,
  inSyncOf,
  type Slot,
  type Table,
} from '../../core/cluster/table.ts';
import { DirPathError, isTransient, messageOf } from '../../core/errors.ts';
import type { Usage } from '../schema/values.ts';
import { CorruptRow } from '../storage/rows.ts';
import { DamagedCopy } from './activation.ts';
import type { Host } from './host.ts';
import { TICK_MS } from './leases/timing.ts';
import { isLeftover } from './leftovers.ts';
import { Primary } from './primary.ts';
import { readUsage } from './write-batch.ts';

/** A term that ended for a cause that waiting will hardly cure is not retried at full speed. */
const RETRY_AFTER_FAULT_MS = 2000;

interface Duty {
  epoch: number;
  /** The table version since which this server has been the slot's primary. */
  since: number;
  primary: Primary | undefined;
  notBefore: number;
  /** Why it is not being served. */
  obstacle: string;
  damage: Damage[];
}

/** Starts and ends this server's terms as primary, as the table and its peers allow. */
export class Slots {
  readonly #host: Host;
  readonly #duties = new Map<number, Duty>();
  readonly #idle = new Set<number>();
  #table: Table | undefined;

  constructor(host: Host) {
    this.#host = host;
  }

  adopt(table: Table): void {
    const moved = (id: string): boolean =>
      this.#table !== undefined &&
      findMember(this.#table, id)?.address !== findMember(table, id)?.address;
    const readdressed = new Set(table.members.map(({ id }) => id).filter(moved));
    this.#table = table;
    for (const [slot, assignment] of table.slots.entries()) {
      const duty = this.#duties.get(slot);
      const isOurs = assignment.primary === this.#host.member;
      if (duty?.epoch === assignment.epoch && isOurs) {
        if (duty.primary) duty.primary.table = table;
        if (followersOf(assignment).some((id) => readdressed.has(id)))
          duty.primary?.end(new DirPathError('EAGAIN', 'a copy has moved'));
        continue;
      }
      duty?.primary?.end(new DirPathError('EAGAIN', 'the table changed'));
      this.#duties.delete(slot);
      this.#idle.delete(slot);
      if (!isOurs) continue;
      const since = duty?.since ?? table.version;
      this.#duties.set(slot, {
        epoch: assignment.epoch,
        since,
        primary: undefined,
        notBefore: 0,
        obstacle: 'is starting',
        damage: [],
      });
      this.#idle.add(slot);
    }
    this.startIdle();
  }

  startIdle(): void {
    const table = this.#table;
    if (!table || this.#idle.size === 0) return;
    const { peers, environment } = this.#host;
    const now = environment.clock.monotonicMs();
    if (now < peers.quietUntil) return;
    const oldestLeased = peers.oldestLeasedVersion();
    for (const slot of this.#idle) {
      const duty = this.#duties.get(slot) as Duty;
      if (now < duty.notBefore) continue;
      const absent = followersOf(table.slots[slot] as Slot).find((id) => !peers.isCurrent(id));
      if (absent) duty.obstacle = `is waiting for ${findMember(table, absent)?.name}`;
      else if (oldestLeased < duty.since) duty.obstacle = "is waiting out its last primary's lease";
      else this.#start(table, slot, duty);
    }
  }

  /**
   * It has forgotten its streams and may have lost data. An idle slot would find out only at its
   * next write.
   */
  reopenStreamsTo(member: string): void {
    for (const primary of this.serving()) {
      if (primary.links.some((link) => link.member.id === member))
        primary.end(new DirPathError('EAGAIN', 'a copy has restarted'));
    }
  }

  /** The primary of a slot that the table gives to this server. */
  primaryOf(slot: number): Primary {
    const duty = this.#duties.get(slot);
    if (duty?.primary) return duty.primary;
    throw new DirPathError(
      'EAGAIN',
      `${this.#table?.tier} slot ${slot} ${duty?.obstacle ?? 'is not served here'}`,
    );
  }

  serving(): Primary[] {
    const serving: Primary[] = [];
    for (const { primary } of this.#duties.values()) if (primary?.serving) serving.push(primary);
    return serving;
  }

  /** It stays reported for the rest of the epoch. */
  blame(slot: number, epoch: number, member: string, reason: string): void {
    const duty = this.#duties.get(slot);
    if (duty?.epoch !== epoch || duty.damage.some((damage) => damage.member === member)) return;
    duty.damage.push({ slot, epoch, member, reason });
    this.#host.logger.error({ slot, epoch, member, reason }, 'a copy is damaged');
  }

  close(): void {
    this.#table = undefined;
    for (const duty of this.#duties.values())
      duty.primary?.end(new DirPathError('EAGAIN', 'the server is stopping'));
  }

  report(): Pick<Report, 'primaries' | 'fills' | 'leftovers' | 'damaged' | 'entries' | 'bytes'> {
    const report: ReturnType<Slots['report']> = {
      primaries: [],
      fills: [],
      leftovers: [],
      damaged: [],
      entries: 0,
      bytes: 0,
    };
    const { store, member } = this.#host;
    const table = this.#table;
    if (!table) return report;
    for (const [slot, { epoch, primary, damage }] of this.#duties) {
      const verified = primary?.links
        .filter((link) => link.joining && link.verified)
        .map((link) => link.member.id);
      report.primaries.push({
        slot,
        epoch,
        serving: primary?.serving ?? false,
        verified: verified ?? [],
        ...this.#usage(slot),
      });
      for (const { sentBytes } of primary?.links ?? [])
        if (sentBytes > 0) report.fills.push({ slot, epoch, sentBytes });
      report.damaged.push(...damage);
    }
    for (const { slot, sequence, complete, damage } of store.copies.values()) {
      if (isLeftover(table, slot, member)) {
        report.leftovers.push({ slot, sequence: complete ? sequence : 0 });
        continue;
      }
      const assignment = table.slots[slot] as Slot;
      if (damage && inSyncOf(assignment).includes(member))
        report.damaged.push({ slot, epoch: assignment.epoch, member, reason: damage });
      const { entries, bytes } = this.#usage(slot);
      report.entries += entries;
      report.bytes += bytes;
    }
    return report;
  }

  #usage(slot: number): Usage {
    try {
      return readUsage(this.#host.store, slot);
    } catch (error) {
      if (error instanceof CorruptRow) return { entries: 0, bytes: 0 };
      throw error;
    }
  }

  #start(table: Table, slot: number, duty: Duty): void {
    const { environment, logger } = this.#host;
    this.#idle.delete(slot);
    duty.primary = new Primary(this.#host, table, slot, (cause) => {
      const transient = isTransient(cause);
      duty.primary = undefined;
      duty.obstacle = `is not served: ${messageOf(cause)}`;
      duty.notBefore =
        environment.clock.monotonicMs() + (transient ? TICK_MS / 2 : RETRY_AFTER_FAULT_MS);
      this.#idle.add(slot);
      if (cause instanceof DamagedCopy) this.blame(slot, duty.epoch, cause.member, cause.message);
      else if (!transient)
        logger.warn({ slot, reason: messageOf(cause) }, 'a slot stopped serving');
    });
    duty.primary.start();
  }
}
