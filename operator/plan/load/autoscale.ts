import type { Member, Table } from '../../../core/cluster/table.ts';
import type { AutoscaleSpec } from '../../api/balancing.ts';
import { parseServerName } from '../../api/names.ts';
import { countOf } from '../findings.ts';
import type { PlanEvent, Sighting } from '../observation.ts';
import { sum } from '../totals.ts';

/**
 * A pool shrinks only to a size that leaves this much of each server unused, so that it does not
 * grow right back.
 */
const HEADROOM = 0.2;

export interface Scale {
  replicas: number;
  /**
   * A change of size that the load has called for in every pass since `sinceMs`. `replicas` is the
   * smallest change that any of those passes asked for.
   */
  wish?: { replicas: number; sinceMs: number };
}

export interface PoolLoad {
  pool: string;
  minReplicas: number;
  spec: AutoscaleSpec;
  table: Table;
  sightings: ReadonlyMap<string, Sighting>;
}

/**
 * The table says which members were wanted, so a new operator carries on from the size that the
 * last one chose.
 */
function sizeIn({ members }: Table, pool: string): number {
  const wanted = members.filter((member) => member.pool === pool && member.weight > 0);
  return Math.max(0, ...wanted.map(({ name }) => (parseServerName(name)?.ordinal ?? 0) + 1));
}

/** The pool's size, and the change that is due with its Event, if one is. */
export function planScale(
  before: Scale | undefined,
  { pool, minReplicas, spec, table, sightings }: PoolLoad,
  nowMs: number,
): { scale: Scale; due?: { replicas: number; event: PlanEvent } } {
  const bounded = (count: number): number =>
    Math.max(minReplicas, Math.min(spec.maxReplicas, count));
  const replicas = bounded(before?.replicas ?? sizeIn(table, pool));
  const members = table.members.filter((member) => member.pool === pool);
  const answers = ({ name }: Member): boolean => sightings.get(name)?.answering ?? false;
  // A swamped server is often late with its report, and its last one stands until it is declared
  // down.
  const standing = members.filter(({ state }) => state !== 'down');
  const load = sum(
    standing.map(({ name }) => sightings.get(name)?.report.load.requestsPerSecond ?? 0),
  );
  const needed = bounded(Math.ceil(load / spec.requestsPerSecond));
  // Requests that a silent server does not report are not gone. Nor can copies drain to fewer
  // members than they are.
  const others = table.members.filter(
    (member) => member.pool !== pool && member.state === 'active',
  ).length;
  const fewest = members.every(answers) ? table.copies - others : replicas;
  const enough = bounded(
    Math.max(fewest, Math.ceil(load / spec.requestsPerSecond / (1 - HEADROOM))),
  );
  const asked = needed > replicas ? needed : Math.min(replicas, enough);
  if (asked === replicas) return { scale: { replicas } };

  const grows = asked > replicas;
  const earlier = before?.replicas === replicas ? before.wish : undefined;
  const isSameDirection = earlier !== undefined && earlier.replicas > replicas === grows;
  const sinceMs = isSameDirection ? earlier.sinceMs : nowMs;
  const askedBefore = isSameDirection ? earlier.replicas : asked;
  const wish = { sinceMs, replicas: bounded((grows ? Math.min : Math.max)(asked, askedBefore)) };
  const scale = { replicas, wish };
  const hasLasted = nowMs - sinceMs >= (grows ? spec.upAfterSeconds : spec.downAfterSeconds) * 1000;
  // An old report keeps a change pending, but only fresh ones let it happen.
  if (!hasLasted || !standing.every(answers)) return { scale };
  const figures = { requestsPerSecond: Math.round(load), from: replicas, to: wish.replicas };
  const cause = `MdsPool ${pool} serves ${figures.requestsPerSecond} requests/s, and a server should have ${spec.requestsPerSecond}`;
  const message = `${cause}, so it goes from ${replicas} to ${countOf(wish.replicas, 'server')}`;
  const event: PlanEvent = {
    type: 'Normal',
    reason: grows ? 'ScaledUp' : 'ScaledDown',
    message,
    figures,
  };
  return { scale, due: { replicas: wish.replicas, event } };
}
