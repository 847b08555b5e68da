import type { Member } from '../../../core/cluster/table.ts';
import type { BalancerSpec } from '../../api/balancing.ts';
import { type LoadSample, lasts, spansWindow } from '../samples.ts';
import { sum } from '../totals.ts';

/**
 * A slow server may be swamped below the usual rates, so this part of them is enough while requests
 * queue.
 */
export const SWAMPED_RATE = 0.25;
/** A member whose delay stays below this part of `queueDelayMs` has time to spare. */
const EASY_DELAY = 0.02;

/** What the members' queue delays say of them. */
export interface Queues {
  /** Those whose requests waited too long throughout the window. */
  swamped: ReadonlySet<string>;
  /**
   * The members that were swamped without having more than their share, while the others had time
   * to spare. The value, from 1 to 2, is what the member's weight is divided by.
   */
  slow: ReadonlyMap<string, number>;
}

/**
 * Whether a member served no more than this part of all requests, under the placement of that time.
 */
function servedWithin({ members }: LoadSample, id: string, part: number): boolean {
  return (
    (members.get(id)?.served ?? 0) <= part * sum([...members.values()].map(({ served }) => served))
  );
}

export function judgeQueues(samples: LoadSample[], active: Member[], spec: BalancerSpec): Queues {
  const delaysOf = ({ id }: Member): number[] =>
    samples.map(({ members }) => members.get(id)?.queueDelayMs ?? 0);
  const isLong = (delayMs: number): boolean => delayMs > spec.queueDelayMs;
  const isShort = (delayMs: number): boolean => delayMs < EASY_DELAY * spec.queueDelayMs;
  const swamped = active.filter(
    (member) => spansWindow(samples, spec) && lasts(delaysOf(member).map(isLong)),
  );
  // When all are at their limit, the backlog gathers at any one of them, and moving slots only
  // moves the backlog.
  const others = active.filter((member) => !swamped.includes(member));
  const othersAreEasy =
    others.length > 0 && others.every((member) => lasts(delaysOf(member).map(isShort)));
  const toleratedPerWeight =
    (1 + spec.tolerancePercent / 100) / sum(active.map(({ weight }) => weight));
  const slow = swamped.filter(
    ({ id, weight }) =>
      othersAreEasy &&
      lasts(samples.map((sample) => servedWithin(sample, id, toleratedPerWeight * weight))),
  );
  const slownessOf = (member: Member): number =>
    1 + Math.min(1, (Math.min(...delaysOf(member).filter(isLong)) / spec.queueDelayMs - 1) / 4);
  return {
    swamped: new Set(swamped.map(({ id }) => id)),
    slow: new Map(slow.map((member) => [member.id, slownessOf(member)])),
  };
}
