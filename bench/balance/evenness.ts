import { setTimeout as delay } from 'node:timers/promises';
import type { MemberStatus } from '../../client/admin/status.ts';
import { sum } from '../../operator/plan/totals.ts';
import { type Rig, secondsSince } from './rig.ts';

/**
 * While one throttled server pauses, the others work off their queues. A single reading shows that,
 * wherever the slots are.
 */
const MEAN_SECONDS = 5;

export interface Evenness {
  seconds: number;
  /** The highest relative load that status shows at that moment. */
  momentary: number;
  /** The same of the requests in the last `MEAN_SECONDS`. */
  mean: number;
}

/** Infinite if a member did not answer, since it may have been the busiest. */
function highestIn(readings: MemberStatus[][]): number {
  const all = readings.flat();
  if (all.some(({ relativeLoad }) => relativeLoad === null)) return Infinity;
  const perWeight = (members: MemberStatus[]): number =>
    sum(members.map(({ requestsPerSecond }) => requestsPerSecond)) /
    sum(members.map(({ weight }) => weight));
  return (
    Math.max(...all.map(({ id }) => perWeight(all.filter((member) => member.id === id)))) /
    perWeight(all)
  );
}

/** Reads the status once a second. */
export async function watchEvenness(rig: Rig, forSeconds: number): Promise<Evenness[]> {
  const startedAt = performance.now();
  const readings: { seconds: number; members: MemberStatus[] }[] = [];
  while (secondsSince(startedAt) < forSeconds) {
    await delay(1000);
    const members = await rig.members();
    readings.push({ seconds: secondsSince(startedAt), members });
  }
  return readings.map(({ seconds, members }) => {
    const recent = readings.filter(
      (other) => other.seconds <= seconds && other.seconds > seconds - MEAN_SECONDS,
    );
    return {
      seconds,
      momentary: highestIn([members]),
      mean: highestIn(recent.map((other) => other.members)),
    };
  });
}

export const highestFrom = (
  series: Evenness[],
  from: number,
  field: 'momentary' | 'mean',
): number =>
  Math.max(...series.filter(({ seconds }) => seconds >= from).map((evenness) => evenness[field]));
