import type { Report } from '../../core/cluster/report.ts';
import type { BalancerSpec } from '../api/balancing.ts';
import { add, sum } from './totals.ts';

const SAMPLES_PER_WINDOW = 10;
/**
 * A busy server stalls now and then, and serves less for a moment. This part of the samples may
 * show that.
 */
const LAPSES = 0.2;

/** The load of the metadata tier at one moment, in requests per second. */
export interface LoadSample {
  atMs: number;
  slots: Map<number, number>;
  members: Map<string, { served: number; asReader: number; queueDelayMs: number }>;
}

function sampleOf(reports: Report[], atMs: number): LoadSample {
  const sample: LoadSample = { atMs, slots: new Map(), members: new Map() };
  for (const { member, load } of reports) {
    // After a move, one member's rate for the slot falls as another's rises.
    for (const [slot, rate] of load.slots) add(sample.slots, slot, rate);
    const asReader = Math.max(0, load.requestsPerSecond - sum(load.slots.map(([, rate]) => rate)));
    sample.members.set(member, {
      served: load.requestsPerSecond,
      asReader,
      queueDelayMs: load.queueDelayMs,
    });
  }
  return sample;
}

/** The samples that just span the window, with a new one if it is due. */
export function withSample(
  samples: LoadSample[],
  reports: Report[],
  atMs: number,
  spec: BalancerSpec,
): LoadSample[] {
  const windowMs = spec.sustainSeconds * 1000;
  const gapMs = atMs - (samples.at(-1)?.atMs ?? Number.NEGATIVE_INFINITY);
  if (gapMs < windowMs / SAMPLES_PER_WINDOW) return samples;
  // Nothing is known of what the load did during a pause.
  if (gapMs > Math.max(2000, windowMs / 2)) return [sampleOf(reports, atMs)];
  const first = samples.findLastIndex((sample) => atMs - sample.atMs >= windowMs);
  return [...samples.slice(Math.max(0, first)), sampleOf(reports, atMs)];
}

export const spansWindow = (samples: LoadSample[], spec: BalancerSpec): boolean =>
  (samples.at(-1)?.atMs ?? 0) - (samples[0]?.atMs ?? 0) >= spec.sustainSeconds * 1000;

/** Whether a condition was true in the first sample, in the last, and in nearly all between. */
export function lasts(wasTrue: boolean[]): boolean {
  const lapses = wasTrue.filter((each) => !each).length;
  return wasTrue[0] === true && wasTrue.at(-1) === true && lapses <= LAPSES * wasTrue.length;
}
