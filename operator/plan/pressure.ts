import type { Report } from '../../core/report.ts';
import type { Member } from '../../core/table.ts';
import type { BalancerSpec } from '../api/balancing.ts';

const SAMPLES_PER_WINDOW = 10;
/** Servers smooth their rates, so a burst leaves a tail. Load that has fallen to this part of its mean is one. */
const FADING = 0.5;
/** A busy server stalls now and then, and serves less for a moment. This part of the samples may show that. */
const LAPSES = 0.2;
/** A slow server may be swamped below the usual rates, so this part of them is enough while requests queue. */
export const SWAMPED_RATE = 0.25;

/** The load of the metadata tier at one moment, in requests per second. */
export interface LoadSample {
  atMs: number;
  slots: Map<number, number>;
  members: Map<string, { served: number; asReader: number; queueDelayMs: number }>;
}

export const sum = (values: Iterable<number>): number => [...values].reduce((total, value) => total + value, 0);

function sampleOf(reports: Report[], atMs: number): LoadSample {
  const sample: LoadSample = { atMs, slots: new Map(), members: new Map() };
  for (const { member, load } of reports) {
    // After a move, one member's rate for the slot falls as another's rises.
    for (const [slot, rate] of load.slots) sample.slots.set(slot, (sample.slots.get(slot) ?? 0) + rate);
    const asReader = Math.max(0, load.requestsPerSecond - sum(load.slots.map(([, rate]) => rate)));
    sample.members.set(member, { served: load.requestsPerSecond, asReader, queueDelayMs: load.queueDelayMs });
  }
  return sample;
}

/** The samples that just span the window, with a new one if it is due. */
export function withSample(samples: LoadSample[], reports: Report[], atMs: number, spec: BalancerSpec): LoadSample[] {
  const windowMs = spec.sustainSeconds * 1000;
  const gapMs = atMs - (samples.at(-1)?.atMs ?? Number.NEGATIVE_INFINITY);
  if (gapMs < windowMs / SAMPLES_PER_WINDOW) return samples;
  // Nothing is known of what the load did during a pause.
  if (gapMs > Math.max(2000, windowMs / 2)) return [sampleOf(reports, atMs)];
  const first = samples.findLastIndex((sample) => atMs - sample.atMs >= windowMs);
  return [...samples.slice(Math.max(0, first)), sampleOf(reports, atMs)];
}

function meanOf<Key>(series: Map<Key, number>[]): Map<Key, number> {
  const means = new Map<Key, number>();
  for (const values of series) for (const [key, value] of values) add(means, key, value / series.length);
  return means;
}

/** It held in the first sample, in the last, and in nearly all between. */
function lasts(holds: boolean[]): boolean {
  const lapses = holds.filter((held) => !held).length;
  return holds[0] === true && holds.at(-1) === true && lapses <= LAPSES * holds.length;
}

/** Whether a member served no more than this part of all requests, under the placement of that time. */
function servedWithin({ members }: LoadSample, id: string, part: number): boolean {
  return (members.get(id)?.served ?? 0) <= part * sum([...members.values()].map(({ served }) => served));
}

/**
 * How loaded each member is for its weight. Samples are kept by slot and judged under the placement that is given,
 * so the history stays true across moves.
 */
export class Pressure {
  /** Over the later half of the window. */
  readonly slotLoads: Map<number, number>;
  /** Over the earlier half. Slots that were picked for a high figure have less than it says, so these do the picking. */
  readonly earlierSlotLoads: Map<number, number>;
  readonly members: string[];
  /** Those whose requests waited too long throughout the window. */
  readonly swamped: ReadonlySet<string>;
  /** Swamped, though they had no more than their share and others were not. Their shares shrink. */
  readonly slow: ReadonlySet<string>;
  /** A member's load if all had the same for their weight, is this times its weight. */
  readonly #loadPerWeight: number;
  readonly #weights = new Map<string, number>();
  readonly #history: Map<string, number>[];
  readonly #loads: Map<string, number>;
  readonly #spec: BalancerSpec;
  readonly #spansWindow: boolean;

  constructor(samples: LoadSample[], members: Member[], primaryOf: (slot: number) => string, spec: BalancerSpec) {
    this.#spec = spec;
    this.#spansWindow = (samples.at(-1)?.atMs ?? 0) - (samples[0]?.atMs ?? 0) >= spec.sustainSeconds * 1000;
    const active = members.filter(({ state }) => state === 'active');
    this.members = active.map(({ id }) => id);
    const delaysOf = (id: string): number[] => samples.map(({ members }) => members.get(id)?.queueDelayMs ?? 0);
    const isLong = (delayMs: number): boolean => delayMs > spec.queueDelayMs;
    this.swamped = new Set(this.members.filter((id) => this.#spansWindow && lasts(delaysOf(id).map(isLong))));
    const toleratedPerWeight = (1 + spec.tolerancePercent / 100) / sum(active.map(({ weight }) => weight));
    const isSlow = ({ id, weight }: Member): boolean =>
      this.swamped.has(id) &&
      this.swamped.size < active.length &&
      lasts(samples.map((sample) => servedWithin(sample, id, toleratedPerWeight * weight)));
    this.slow = new Set(active.filter(isSlow).map(({ id }) => id));
    for (const { id, weight } of active) {
      const excess = this.slow.has(id) ? Math.min(...delaysOf(id).filter(isLong)) / spec.queueDelayMs - 1 : 0;
      this.#weights.set(id, weight / (1 + Math.min(1, excess / 4)));
    }
    this.#history = samples.map((sample) => {
      const loads = new Map(this.members.map((id) => [id, sample.members.get(id)?.asReader ?? 0]));
      for (const [slot, rate] of sample.slots) add(loads, primaryOf(slot), rate);
      return loads;
    });
    const half = Math.floor(samples.length / 2);
    this.slotLoads = meanOf(samples.slice(half).map(({ slots }) => slots));
    this.earlierSlotLoads = meanOf(samples.slice(0, half).map(({ slots }) => slots));
    this.#loads = meanOf(this.#history.slice(half));
    this.#loadPerWeight = sum(this.#loads.values()) / sum(this.#weights.values());
  }

  loadOf(id: string): number {
    return this.#loads.get(id) ?? 0;
  }

  shareOf(id: string): number {
    return this.#loadPerWeight * (this.#weights.get(id) ?? 0);
  }

  /** 1 for a member that carries exactly its share. */
  ratioOf(id: string, change = 0): number {
    return (this.loadOf(id) + change) / this.shareOf(id) || 0;
  }

  /** The members that were above this ratio and above the floor throughout the window. */
  overloaded(ratio: number): string[] {
    if (!this.#spansWindow) return [];
    const totalWeight = sum(this.#weights.values());
    const totals = this.#history.map((loads) => sum(loads.values()));
    return this.members.filter((id) => {
      const loads = this.#history.map((sample) => sample.get(id) ?? 0);
      const part = (this.#weights.get(id) as number) / totalWeight;
      const floor = this.#spec.minRequestsPerSecond * (this.swamped.has(id) ? SWAMPED_RATE : 1);
      const fading = (loads.at(-1) as number) < (FADING * sum(loads)) / loads.length;
      return !fading && lasts(loads.map((load, at) => load >= floor && load > ratio * part * (totals[at] as number)));
    });
  }

  shift(load: number, from: string, to: string): void {
    add(this.#loads, from, -load);
    add(this.#loads, to, load);
  }
}

export function add<Key>(totals: Map<Key, number>, key: Key, amount: number): void {
  totals.set(key, (totals.get(key) ?? 0) + amount);
}
