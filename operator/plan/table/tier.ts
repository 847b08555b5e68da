import { isDeepStrictEqual } from 'node:util';
import { levelFields } from '../../../core/cluster/feature-level.ts';
import {
  holdersOf,
  inSyncOf,
  type Member,
  type Slot,
  TABLE_FORMAT,
  type Table,
} from '../../../core/cluster/table.ts';
import { spreadLoad } from '../load/migration.ts';
import { chooseReaders } from '../load/readers.ts';
import { shedData } from '../load/shedding.ts';
import type { PlanEvent, TierObservation } from '../observation.ts';
import { firstSlots } from '../placement/first-slots.ts';
import { Roster } from '../placement/membership.ts';
import { NextTable, type Step } from '../placement/next-table.ts';
import { keepPins } from '../placement/pins.ts';
import { failOver } from '../recovery/failover.ts';
import { acceptLoss, closeLosses } from '../recovery/loss.ts';
import { repair } from '../recovery/repair.ts';
import { eventsOf } from './events.ts';
import { advanceMoves, moveMisfits, rebalance } from './moves.ts';

const URGENT_STEPS: Step[] = ['FailedOver', 'CopiesTakenOut', 'CopiesDamaged', 'LossAccepted'];

export interface TierPlan {
  /**
   * It may be shown to servers only after it has replaced the observed table by compare-and-swap.
   */
  table: Table;
  events: PlanEvent[];
  /** Clients may be waiting for it. Any other table only carries moves and repairs forward. */
  isUrgent: boolean;
}

/** The next table of one tier, or nothing if the present one should stay. */
export function planTier(observation: TierObservation): TierPlan | undefined {
  const { spec, table, levels } = observation;
  const roster = new Roster(observation);
  if (!table) return firstPlan(observation, roster);

  const next = new NextTable(observation, table, roster);
  // In order of urgency: a slot that one stage has changed is not yet serving, so later stages
  // leave it alone.
  failOver(next);
  acceptLoss(next);
  advanceMoves(next);
  repair(next);
  closeLosses(next);
  moveMisfits(next);
  keepPins(next);
  rebalance(next);
  if (spec.balancer?.mode === 'Active') {
    shedData(next, spec.balancer);
    if (observation.samples) spreadLoad(next, spec.balancer, observation.samples);
  }

  const { slots } = next;
  const holders = new Set([...table.slots, ...slots].flatMap(holdersOf));
  // A server that restarts waits out the leases of listed members only, so one stays until its
  // successors serve.
  const fenced = table.slots.every((slot, number) => roster.primaryReport(number, slot)?.serving);
  const fewest = Math.min(...slots.map((slot) => inSyncOf(slot).length));
  const planned: Table = {
    ...withRouting(table, next),
    copies: spec.copies,
    // Raising it before the copies exist would stop writes.
    minCopies: Math.min(spec.minCopies, Math.max(table.minCopies, fewest)),
    moveBytesPerSecond: spec.moveBytesPerSecond,
    members: roster.members.filter(({ id }) => !fenced || holders.has(id) || roster.hasServer(id)),
    slots,
    ...(spec.consistency && { consistency: spec.consistency }),
    ...(spec.retention && { retention: spec.retention }),
    ...(levels && levelFields(levels)),
  };
  if (!spec.retention) delete planned.retention;
  if (isDeepStrictEqual(planned, table)) return undefined;
  planned.version++;
  return {
    table: planned,
    events: [...eventsOf(table, planned, [...next.steps.values()]), ...next.events],
    isUrgent: isUrgent(table, planned, next),
  };
}

function isUrgent(before: Table, planned: Table, next: NextTable): boolean {
  const whereabouts = ({ members }: Table): string[] =>
    members.map(({ id, address, state }) => `${id} ${address} ${state}`);
  const unblocks = ([number, step]: [number, Step]): boolean =>
    URGENT_STEPS.includes(step) || inSyncOf(before.slots[number] as Slot).length < before.minCopies;
  return (
    [...next.steps].some(unblocks) ||
    planned.minCopies < before.minCopies ||
    !isDeepStrictEqual(whereabouts(before), whereabouts(planned))
  );
}

/** The table with its next pins and readers. What is empty is left out. */
function withRouting(
  { pins, readers: before = [], readerStalenessMs, ...table }: Table,
  next: NextTable,
): Table {
  const balancer = table.tier === 'mds' ? next.spec.balancer : undefined;
  const readers = balancer ? chooseReaders(next, balancer, before) : [];
  return {
    ...table,
    ...(next.pins.length > 0 && { pins: next.pins }),
    ...(readers.length > 0 && { readers }),
    ...(balancer?.readers.stalenessMs ? { readerStalenessMs: balancer.readers.stalenessMs } : {}),
  };
}

/**
 * Waits for every wanted server, so that nothing has to move afterwards and no stored table is
 * overlooked.
 */
function firstPlan(
  { spec, servers, sightings, levels }: TierObservation,
  roster: Roster,
): TierPlan | undefined {
  const { cluster, tier, copies, minCopies, moveBytesPerSecond } = spec;
  const members: Member[] = roster.members.filter(({ id }) => roster.isLive(id));
  const wanted = servers.filter((server) => server.role === tier && server.wanted);
  const hasHistory = [...sightings.values()].some(({ report }) => report.versions[tier] > 0);
  if (members.length === 0 || members.length < wanted.length || hasHistory) return undefined;
  const slots: Slot[] = firstSlots(members, spec.slots, copies);
  const table: Table = {
    format: TABLE_FORMAT,
    cluster,
    tier,
    version: 1,
    copies,
    minCopies,
    moveBytesPerSecond,
    members,
    slots,
    ...(spec.consistency && { consistency: spec.consistency }),
    ...(spec.retention && { retention: spec.retention }),
    ...(levels && levelFields(levels)),
  };
  return { table, events: eventsOf(undefined, table, []), isUrgent: true };
}
