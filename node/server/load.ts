import type { LoadReport, Rates, ShardHeat } from '../../core/cluster/report.ts';
import type { Clock } from '../../core/environment.ts';
import type { Subject } from '../../core/protocol/operation.ts';
import { type Read, Repeats } from './repeats.ts';

const PERIOD_MS = 500;
/** The weight of the last `PERIOD_MS` in a slot's load. */
const SLOT_SMOOTHING = 0.3;
const WINDOWS_MS = [1000, 4000, 16_000] as const;
/** A period counts this many shards. The busy ones turn up early, so they are among them. */
const MAX_COUNTED = 4096;
const MAX_TRACKED = 512;
const REPORTED = { busiest: 32, largest: 32 };
const NEGLIGIBLE_PER_SECOND = 0.05;

interface Count extends Subject {
  slot: number;
  asReader: boolean;
  reads: number;
  repeats: number;
  writes: number;
}

const heatOf = ({ reads, writes }: ShardHeat): number => Math.max(...reads) + Math.max(...writes);

function selected(shards: ShardHeat[], busiest: number, largest: number): ShardHeat[] {
  const byHeat = shards.toSorted((a, b) => heatOf(b) - heatOf(a));
  const bySize = byHeat.slice(busiest).filter(({ entries }) => entries !== null);
  return [
    ...byHeat.slice(0, busiest),
    ...bySize.sort((a, b) => (b.entries ?? 0) - (a.entries ?? 0)).slice(0, largest),
  ];
}

/**
 * A reader answers for the files of several primaries, and the operator must know whose they were.
 */
const nameOf = ({
  directory,
  shard,
  slot,
  asReader,
}: Subject & { slot: number; asReader: boolean }): string =>
  `${directory} ${shard} ${asReader ? slot : ''}`;

/** What a request was, as far as the meter cares. */
interface Counted {
  subject?: Subject | undefined;
  isWrite?: boolean;
  /** This server answered it as a reader, and not as the slot's primary. */
  asReader?: boolean;
  /** Given if a reader could answer it. */
  read?: Read | undefined;
  weight?: number | undefined;
  /** See `Operation.isSerial`. */
  isSerial?: boolean | undefined;
}

/** Measures what a server is asked to do, for the balancer. */
export class LoadMeter {
  readonly #clock: Clock;
  readonly #entriesIn: (slot: number, directory: number, shard: number) => number | null;
  readonly #slotCounts = new Map<number, number>();
  readonly #slotRates = new Map<number, number>();
  readonly #counts = new Map<string, Count>();
  readonly #repeats = new Repeats();
  #tracked = new Map<string, ShardHeat>();
  #reported: ShardHeat[] = [];
  #requests = 0;
  #rate = 0;
  #ratesAt: number;
  #periodStart: number;
  #lastTick: number;
  #delayMs = 0;

  constructor(
    clock: Clock,
    entriesIn: (slot: number, directory: number, shard: number) => number | null,
  ) {
    this.#clock = clock;
    this.#entriesIn = entriesIn;
    this.#periodStart = clock.monotonicMs();
    this.#lastTick = this.#periodStart;
    this.#ratesAt = this.#periodStart;
  }

  /**
   * The rates are of this moment: while the load changes, those of unlike ages would make even
   * servers look uneven.
   */
  report(): LoadReport {
    this.#foldRates(this.#clock.monotonicMs());
    const slots = [...this.#slotRates];
    return {
      requestsPerSecond: this.#rate,
      queueDelayMs: this.#delayMs,
      slots,
      shards: this.#reported,
    };
  }

  count(
    slot: number,
    { subject, isWrite, asReader = false, read, weight = 1, isSerial }: Counted = {},
  ): void {
    this.#requests += weight;
    if (!asReader) this.#slotCounts.set(slot, (this.#slotCounts.get(slot) ?? 0) + weight);
    if (!subject) return;
    const name = nameOf({ ...subject, slot, asReader });
    let count = this.#counts.get(name);
    if (!count) {
      if (this.#counts.size === MAX_COUNTED) return;
      count = { ...subject, slot, asReader, reads: 0, repeats: 0, writes: 0 };
      this.#counts.set(name, count);
    }
    if (isWrite) count.writes += isSerial ? 1 : weight;
    else count.reads += weight;
    if (read && this.#repeats.isRepeat(read)) count.repeats++;
  }

  /**
   * A timer waits behind the same work as a request does, so its lateness adds to the wait of the
   * oldest request.
   */
  tick(intervalMs: number, waitedMs = 0): void {
    const now = this.#clock.monotonicMs();
    this.#delayMs +=
      (Math.max(0, now - this.#lastTick - intervalMs) + waitedMs - this.#delayMs) * 0.1;
    this.#lastTick = now;
    const elapsedMs = now - this.#periodStart;
    if (elapsedMs < PERIOD_MS) return;
    this.#periodStart = now;
    this.#repeats.tick(now);
    this.#foldRates(now);
    this.#foldShards(elapsedMs);
    this.#reported = selected([...this.#tracked.values()], REPORTED.busiest, REPORTED.largest);
    this.#counts.clear();
  }

  #foldRates(now: number): void {
    const elapsedMs = now - this.#ratesAt;
    if (elapsedMs <= 0) return;
    const weight = 1 - (1 - SLOT_SMOOTHING) ** (elapsedMs / PERIOD_MS);
    const smooth = (rate: number, count = 0): number =>
      rate + ((count * 1000) / elapsedMs - rate) * weight;
    for (const slot of new Set([...this.#slotRates.keys(), ...this.#slotCounts.keys()])) {
      const rate = smooth(this.#slotRates.get(slot) ?? 0, this.#slotCounts.get(slot));
      if (rate < NEGLIGIBLE_PER_SECOND) this.#slotRates.delete(slot);
      else this.#slotRates.set(slot, rate);
    }
    this.#rate = smooth(this.#rate, this.#requests);
    this.#ratesAt = now;
    this.#requests = 0;
    this.#slotCounts.clear();
  }

  #foldShards(elapsedMs: number): void {
    const fold = (rates: Rates, count = 0): Rates =>
      rates.map(
        (rate, index) =>
          rate +
          ((count * 1000) / elapsedMs - rate) *
            -Math.expm1(-elapsedMs / (WINDOWS_MS[index] as number)),
      ) as Rates;
    for (const [name, { repeats, ...count }] of this.#counts) {
      const heat = this.#tracked.get(name) ?? {
        ...count,
        reads: [0, 0, 0],
        writes: [0, 0, 0],
        repeatedPart: 0,
        entries: null,
      };
      if (count.reads > 0) heat.repeatedPart = (heat.repeatedPart + repeats / count.reads) / 2;
      heat.slot = count.slot;
      if (count.writes > 0 && count.shard !== null)
        heat.entries = this.#entriesIn(count.slot, count.directory, count.shard);
      this.#tracked.set(name, heat);
    }
    const warm: ShardHeat[] = [];
    for (const [name, heat] of this.#tracked) {
      const count = this.#counts.get(name);
      const folded = {
        ...heat,
        reads: fold(heat.reads, count?.reads),
        writes: fold(heat.writes, count?.writes),
      };
      if (heatOf(folded) >= NEGLIGIBLE_PER_SECOND) warm.push(folded);
    }
    this.#tracked = new Map(
      selected(warm, MAX_TRACKED, REPORTED.largest).map((heat) => [nameOf(heat), heat]),
    );
  }
}
