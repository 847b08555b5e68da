import { type HotDirectory, loadOf, type MemberLoad } from '../../core/admin/load-status.ts';
import { inSyncOf, type Member, ROLES, type Role, type Table } from '../../core/cluster/table.ts';
import { escapeControls } from '../../core/display.ts';
import type { Condition } from '../api/status.ts';
import type { ActivityLog, Decision, Pass } from '../watch/activity-log.ts';
import type { TrackedMove } from '../watch/move-tracker.ts';

// What the page's script is sent. Both come from one process, so this is no interface for other
// programs.

const MAX_LISTED_MOVES = 8;
const STALLED_MS = 60_000;
const STEP_ORDER: TrackedMove['step'][] = ['copying', 'finishing', 'waiting'];

export type SlotState = 'whole' | 'moving' | 'short' | 'unserved' | 'arriving';
export type SlotView = [slot: number, requestsPerSecond: number, state: SlotState];

export interface MemberView extends MemberLoad, Pick<Member, 'name' | 'weight'> {
  state: Member['state'] | 'silent';
  overloaded: boolean;
  disk: { usedBytes: number; totalBytes: number; full: boolean } | null;
  /** Those that it leads, and those of which it is being sent a copy. */
  slots: SlotView[];
  history: (number | null)[];
}

export interface TierView {
  tier: Role;
  version: number;
  slots: number;
  copies: number;
  members: MemberView[];
}

export interface MoveView extends Omit<TrackedMove, 'startedAtMs' | 'advancedAtMs'> {
  ageMs: number;
  /** 0 unless it has made no progress for long. */
  stalledMs: number;
}

export interface View {
  cluster: string;
  wallMs: number;
  /** Since the operator last judged the cluster. */
  ageMs: number;
  balancer: string;
  featureLevel: number | null;
  conditions: Condition[];
  tiers: TierView[];
  historyAgesMs: number[];
  hotDirectories: HotDirectory[];
  moves: { ended: number; underWay: number; listed: MoveView[] };
  decisions: Decision[];
}

function slotsOf(table: Table, id: string, { reports }: Pass): SlotView[] {
  const report = reports.get(id);
  const rates = new Map(report?.load.slots);
  const served = new Set(
    report?.primaries.filter(({ serving }) => serving).map(({ slot }) => slot),
  );
  const led = table.slots.flatMap((slot, number): SlotView[] => {
    if (slot.primary !== id) return [];
    let state: SlotState = 'whole';
    const moving = slot.joining.length > 0 || slot.leaving !== undefined;
    // Each step of a move interrupts a slot for a moment, and a report may be older than the table.
    const excused = report && (moving || report.versions[table.tier] < table.version);
    if (!served.has(number) && !excused) state = 'unserved';
    else if (inSyncOf(slot).length < table.copies) state = 'short';
    else if (moving || !served.has(number)) state = 'moving';
    return [[number, Math.round((rates.get(number) ?? 0) * 10) / 10, state]];
  });
  const arriving = table.slots.flatMap(({ joining }, number): SlotView[] =>
    joining.includes(id) ? [[number, 0, 'arriving']] : [],
  );
  return [...led, ...arriving];
}

function tierOf(table: Table, pass: Pass, activity: ActivityLog): TierView {
  const overloaded = table.tier === 'mds' ? activity.overloaded() : [];
  const members = table.members.map(({ id, name, weight, state }): MemberView => {
    const disk = pass.reports.get(id)?.disk;
    return {
      name,
      weight,
      state: disk || state === 'down' ? state : 'silent',
      overloaded: overloaded.includes(id),
      ...loadOf(table, id, pass.reports),
      disk: disk
        ? {
            usedBytes: disk.totalBytes - disk.freeBytes,
            totalBytes: disk.totalBytes,
            full: disk.full,
          }
        : null,
      slots: slotsOf(table, id, pass),
      history: activity.history.of(id),
    };
  });
  members.sort((left, right) => left.name.localeCompare(right.name, 'en', { numeric: true }));
  return {
    tier: table.tier,
    version: table.version,
    slots: table.slots.length,
    copies: table.copies,
    members,
  };
}

function movesOf({ moves, clock }: ActivityLog): View['moves'] {
  const nowMs = clock.monotonicMs();
  const { ended, underWay } = moves;
  const rank = ({ step }: MoveView): number => STEP_ORDER.indexOf(step);
  const listed = underWay
    .map(({ startedAtMs, advancedAtMs, ...move }) => ({
      ...move,
      ageMs: nowMs - startedAtMs,
      stalledMs: nowMs - advancedAtMs > STALLED_MS ? nowMs - advancedAtMs : 0,
    }))
    .sort(
      (left, right) =>
        right.stalledMs - left.stalledMs ||
        rank(left) - rank(right) ||
        right.sizeBytes - left.sizeBytes,
    )
    .slice(0, MAX_LISTED_MOVES);
  return { ended, underWay: underWay.length, listed };
}

const readable = <Item extends { message: string }>(item: Item): Item => ({
  ...item,
  message: escapeControls(item.message),
});

/** Nothing before the operator's first pass. */
export async function viewOf(cluster: string, activity: ActivityLog): Promise<View | undefined> {
  const hotDirectories = await activity.hotDirectories();
  const { pass, clock } = activity;
  if (!pass) return undefined;
  const tables = ROLES.flatMap((tier) => pass.assessment?.tables[tier] ?? []);
  return {
    cluster,
    wallMs: pass.wallMs,
    ageMs: clock.wallMs() - pass.wallMs,
    balancer: pass.cluster.spec.balancer.mode,
    featureLevel: pass.assessment?.featureLevel ?? null,
    conditions: pass.conditions.map(readable),
    tiers: tables.map((table) => tierOf(table, pass, activity)),
    historyAgesMs: activity.history.agesMs(clock.monotonicMs()),
    hotDirectories,
    moves: movesOf(activity),
    decisions: activity.decisions.map(readable),
  };
}
